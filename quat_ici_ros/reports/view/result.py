"""Opens the folder that `replay` or `sim` left, of any release, and says what it lacks."""

import contextlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.errors import InputError, listed
from ...core.findings import Finding
from ...core.swarm import Swarm, SwarmRecording
from ...core.tables import PoseTable
from ...files.network import learnt
from ...files.network.reader import read_swarm
from ...files.output import read_estimates
from ...files.recording import network_path_of, read_swarm_recording
from ...files.text import read_text
from ...simulation.feeds import CENTRAL
from ...simulation.swarm import SwarmScene
from .record import FILE_NAME, MAX_BYTES, Record, read_record

NOT_TARGETS = "robots", "imu", "groundtruth"  # a result may lie beside its recording
UNNAMED = "target"
FURTHEST_M = 1e12  # a browser's floats end not far beyond

Estimates = Mapping[str, Mapping[str, PoseTable]]  # by target, then by estimator


@dataclass(frozen=True)
class Result:
    folder: Path
    estimates: Estimates
    swarm: Swarm | None
    recording: SwarmRecording | None
    record: Record | None
    findings: Sequence[Finding] | None
    notes: Sequence[str]


def open_result(folder: Path, network: Path | None = None, recording: Path | None = None) -> Result:
    """The two options take the place of what the result itself says."""
    estimates, record, notes = _estimates(folder), read_record(folder), list[str]()
    if not (network or record):
        network = _network_nearby(folder, recording, notes)
    elif network and record:
        notes.append(f"The cameras are those of {network}, without the corrections that the flight learnt.")
        record = replace(record, corrections={})
    with contextlib.ExitStack() as stack:
        path = network or (stack.enter_context(record.network_file()) if record else None)
        try:
            swarm = read_swarm(path) if path else None
        except InputError as error:
            if network or not path:
                raise
            words = str(error).replace(f"{path.parent}{os.sep}", "")
            raise InputError(f"{folder / FILE_NAME}: in its network, {words} Or give --network.") from None
        flown = _recording(path, swarm, record, recording, notes) if path and swarm else None
    if swarm:
        estimates = _named(folder, estimates, swarm)
    if flown and not _overlap(estimates, flown):
        notes.append("The recording and the poses have no time in common. Is it the right one?")
    findings = _findings(folder / "findings.json")
    if not swarm:
        notes.append("Cameras, rays and the camera's view are not available: give --network and --recording.")
    if not record:
        lacks = "links, corrections or findings" if findings is None else "links or corrections"
        notes.append(f"This result does not record {lacks}. Replay the flight again to see them.")
    elif not record.links:
        notes.append("Links are not available: their rate was changed in flight, or not recorded.")
    return Result(folder, estimates, flown.swarm if flown else swarm, flown, record, findings, notes)


def _estimates(folder: Path) -> Estimates:
    found = {UNNAMED: read_estimates(folder)}
    if not found[UNNAMED]:
        folders = [each for each in sorted(folder.iterdir()) if each.is_dir() and each.name.isidentifier()]
        found = {each.name: read_estimates(each) for each in folders if each.name not in NOT_TARGETS}
    found = {name: tables for name, tables in found.items() if tables}
    if not found and not (folder / FILE_NAME).is_file():  # a flight with no look-alike in it leaves no poses
        raise InputError(f"{folder}: it holds no <camera>.csv. Give the folder that was --out of replay or sim.")
    for tables in found.values():
        for name, table in tables.items():
            columns = (table.positions, table.velocities, table.covariances)
            if not all(np.abs(each).max(initial=0) < FURTHEST_M for each in columns if each is not None):
                raise InputError(f"{folder}: {name}.csv holds a number that is too large to draw.")
    return found


def _network_nearby(folder: Path, recording: Path | None, notes: list[str]) -> Path | None:
    if recording:
        return network_path_of(recording)
    with contextlib.suppress(InputError):  # its lens files may have gone
        read_swarm(folder / learnt.FILE_NAME)
        notes.append(f"The cameras stand as in {learnt.FILE_NAME}, at the end of the flight.")
        return folder / learnt.FILE_NAME
    return None


def _recording(
    network: Path, swarm: Swarm, record: Record | None, given: Path | None, notes: list[str]
) -> SwarmRecording | None:
    if given:
        recording = read_swarm_recording(given, network)
        if record and not record.matches(recording):
            notes.append(f"The detections in {given} are not those that this result was made from.")
        return recording
    why = "this result does not say where its recording is"
    if record and record.recordings:
        why = f"{record.recordings[-1]} has gone"
        for path in dict.fromkeys(Path(os.path.realpath(each)) for each in record.recordings if os.path.exists(each)):  # noqa: PTH110
            try:
                if record.matches(recording := read_swarm_recording(path, network)):
                    return recording
                why = f"{path} has changed since"
            except InputError as error:
                why = str(error).removesuffix(".")
    elif record and record.seed is not None and record.extents:
        return _simulated(swarm, record, record.seed, notes)
    notes.append(f"Rays, detections and robots are not available: {why}. Give --recording.")
    return None


def _simulated(swarm: Swarm, record: Record, seed: int, notes: list[str]) -> SwarmRecording | None:
    end_s = max(each.last_ns for each in record.extents.values()) / 1e9 + 1
    recording, why = SwarmScene(swarm, seed).next(end_s)[0], "simulating the flight again gave other detections."
    if swarm.filming and not record.matches(recording):  # it flew with --images
        from ...simulation.images.film import Film

        try:
            recording = Film(SwarmScene(swarm, seed), seed).with_detections(recording, round(end_s * 1e9))
        except InputError as error:
            why = str(error)
    if record.matches(recording):
        return recording
    notes.append(f"Rays and detections are not available: {why}")
    return None


def _named(folder: Path, estimates: Estimates, swarm: Swarm) -> Estimates:
    """By the network's names, and with its cameras first."""
    if list(estimates) == [UNNAMED] and not swarm.is_named:
        estimates = dict.fromkeys(swarm.tracked, estimates[UNNAMED])
    if unknown := [name for name in estimates if name not in swarm.tracked]:
        if len(unknown) == len(estimates):
            raise InputError(
                f"{folder}: it has poses of {listed(unknown)}, but the network's targets are {listed(swarm.tracked)}. "
                "Give --network the file that it was made with."
            )
        estimates = {name: tables for name, tables in estimates.items() if name not in unknown}
    estimators = {name for tables in estimates.values() for name in tables}
    if estimators and estimators.isdisjoint([*swarm.cameras, CENTRAL, "smoothed"]):
        raise InputError(
            f"{folder}: it has poses from {listed(sorted(estimators))}, but the network's cameras are "
            f"{listed(swarm.cameras)}. Give --network the file that it was made with."
        )
    return {
        target: {name: tables[name] for name in [*swarm.cameras, *tables] if name in tables}
        for target, tables in estimates.items()
    }


def _overlap(estimates: Estimates, recording: SwarmRecording) -> bool:
    cameras = recording.swarm.cameras
    posed = [table.stamps_ns for tables in estimates.values() for table in tables.values() if len(table.stamps_ns)]
    seen = [each.stamps_ns + cameras[name].time_offset_ns for name, each in recording.detections.items()]
    return not posed or any(a[0] <= b[-1] and b[0] <= a[-1] for a in posed for b in seen if len(b))


def _findings(path: Path) -> list[Finding] | None:
    if not os.path.lexists(path):
        return None
    text = read_text(path, MAX_BYTES)
    try:
        if not isinstance(entries := json.loads(text), list):
            raise TypeError("it is no list")
        return [Finding.from_json(entry) for entry in entries]
    except (KeyError, RecursionError, TypeError, ValueError) as error:
        problem = f"an entry lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not as replay or sim wrote it: {problem}. Remove it, or replay again.") from None
