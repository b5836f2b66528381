"""The cost of `quat-ici replay` and `smooth`, as a user runs them: start-up, reading and the report included."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...core.tables import Recording
from ...files.recording import write_recording
from ...simulation.faults import on_odometry
from ...simulation.layouts import ring
from ...simulation.links import Links
from ...simulation.runner import epoch_spans, run_network
from ...simulation.scene import simulate
from .figures import Figure, NotMeasured, peak_megabytes_of, require_linux, timed
from .turns import HOME, THIS_VERSION, cpu_seconds_in_turns

LINK_RATE = 0.3  # as in the accuracy figures
REPLAY, CENTRAL_REPLAY, SMOOTH = ("replay", "--link-rate", str(LINK_RATE)), ("replay", "--rule", "central"), ("smooth",)
POSITION_DRIFT, HEADING_DRIFT_DEG = 0.005, 0.1  # per √s, as in the accuracy figures
RUNS = 3  # of two versions side by side
BASELINE_S = 1.0  # a flight so short that it costs only the start, which is subtracted
REPEATS = 3  # the quickest counts: a difference of two short times is otherwise mostly noise
POLL_S = 0.01  # between readings of a command's memory


class Cost(NamedTuple):
    cpu_s: float
    megabytes: float


def replay_speed(path: Path, recording: Recording) -> list[Figure]:
    network = recording.network
    flight_s = sum(map(len, epoch_spans(recording))) / network.fusion.rate_hz
    whole_s = _cost(REPLAY, path).cpu_s
    tracking_s, _ = timed(lambda: run_network(recording, Links(LINK_RATE, 0)))
    what = f"replay of {len(network.cameras)} cameras at link rate {LINK_RATE}, CPU"
    return [
        Figure(what, whole_s, "s", "the flight", flight_s, is_speed=True),
        Figure("  the estimators alone", tracking_s, "s", "the flight", flight_s, is_speed=True),
    ]


def beside_release(path: Path, recording: Recording, release: Path | None, runs: int = RUNS) -> list[Figure]:
    """`release` is another version's `quat-ici`. A flight with no IMU goes to the central filter."""
    if release is None:
        raise NotMeasured("give --release the `quat-ici` of another version")
    has_imu = recording.network.target.motion == "imu"
    command = [*(REPLAY if has_imu else CENTRAL_REPLAY), str(path.absolute())]
    with tempfile.TemporaryDirectory() as out:
        theirs, ours = [str(release), *command, "--out", f"{out}/a"], [*THIS_VERSION, *command, "--out", f"{out}/b"]
        their_s, our_s = cpu_seconds_in_turns([theirs, ours], runs)
    return [Figure(f"{' '.join(command[:-1])}, CPU", our_s, "s", "the other version", their_s)]


def with_robots(recording: Recording, runs: int = 1) -> list[Figure]:
    """Three of every four cameras are put on odometry that drifts, which the network file does not say."""
    cameras = recording.network.cameras
    if any(camera.robot for camera in cameras.values()):
        raise NotMeasured("it needs a flight with fixed cameras")
    moved = [name for index, name in enumerate(cameras) if index % 4]
    with tempfile.TemporaryDirectory() as folder:
        write_recording(Path(folder, "fixed"), recording)
        write_recording(Path(folder, "robots"), on_odometry(recording, moved, 0, POSITION_DRIFT, HEADING_DRIFT_DEG))
        commands = [
            [*THIS_VERSION, *REPLAY, f"{folder}/{name}", "--out", f"{folder}/{name}_out"]
            for name in ("fixed", "robots")
        ]
        fixed_s, robots_s = cpu_seconds_in_turns(commands, runs)
    what = f"replay with {len(moved)} of {len(cameras)} cameras on robots, CPU"
    return [Figure(what, robots_s, "s", "fixed cameras", fixed_s)]


def growth_with_length(seconds: float, command: Sequence[str] = REPLAY, repeats: int = REPEATS) -> list[Figure]:
    """What a recording costs beyond one of a second, which is all start-up, at one length and at ten times that."""
    costs = []
    for duration_s in (BASELINE_S, BASELINE_S + seconds, BASELINE_S + 10 * seconds):
        with tempfile.TemporaryDirectory() as folder:
            write_recording(Path(folder, "flight"), *simulate(ring(8), duration_s))
            costs.append(min(_cost(command, Path(folder, "flight")) for _ in range(repeats)))
    base, short, long = costs
    beside = f"{seconds:g} s of flight"
    return [
        Figure(
            f"{command[0]} of {10 * seconds:g} s, CPU past start-up",
            long.cpu_s - base.cpu_s,
            "s",
            beside,
            short.cpu_s - base.cpu_s,
        ),
        Figure("  peak memory", long.megabytes, "MB", beside, short.megabytes),
    ]


def _cost(command: Sequence[str], recording: Path) -> Cost:
    require_linux()
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as errors:
        arguments = [*command, str(recording.absolute()), "--out", f"{out}/out"]
        before, megabytes = os.times(), 0.0
        with subprocess.Popen(
            [*THIS_VERSION, *arguments],
            cwd=HOME,
            stdout=subprocess.DEVNULL,
            stderr=errors,
        ) as child:
            while child.poll() is None:
                megabytes = max(megabytes, peak_megabytes_of(child.pid))
                time.sleep(POLL_S)
        if child.returncode:
            errors.seek(0)
            raise NotMeasured(f"the {command[0]} failed: {errors.read().strip()}")
    return Cost(sum(os.times()[2:4]) - sum(before[2:4]), megabytes)
