"""Calibrates from all targets of a recording, or from one unlabelled light."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..calibration.outcome import Calibration
from ..calibration.procedure import calibrate
from ..calibration.stages import Stage, rig_of
from ..core.arrays import Floats, Vector3, vector3
from ..core.errors import InputError
from ..core.findings import Finding, distinct
from ..core.network import UNLABELLED, Camera, Target
from ..core.rotations import IDENTITY
from ..core.swarm import SwarmRecording
from ..core.tables import DetectionTable, Recording
from ..diagnosis.calibration import MISTAKEN, calibrate_checked, mended
from ..diagnosis.cures import Swap
from ..diagnosis.recording import diagnose_recording
from ..sensors.camera_model import CameraModel
from .findings import of_target
from .labelling.lamps import Lamps

Label = Callable[[SwarmRecording], Mapping[str, Recording]]

LIGHT = Target("light", "constant_velocity", {0: (0.0, 0.0, 0.0)})
CROWDED_SHARE = 0.3  # of the images with anything but lamps: more hold several detections only if several things move
APART_NS = 10_000_000_000  # between the flights that are laid end to end, so that no path joins them


def calibrate_swarm(recording: SwarmRecording, label: Label, progress: Callable[[Stage], None]) -> Calibration:
    """`label` gives each target's detections, which takes a tracker and so rough poses.

    One target leads: its mistakes are mended, and its IMU gives the vertical, the size and the time. Then all are
    adjusted together, by their pixels alone, so that no IMU's own errors are set against another's.
    """
    if not (recording.needs_labels or recording.swarm.is_named):
        return calibrate_checked(recording.pooled, progress)
    parts = sorted(_parts(recording, label), key=lambda part: (part.imu is None, -_size(part)))
    if not parts:
        raise InputError(
            "no target was found among the unlabelled detections. That takes cameras' poses good to about a degree. "
            "Wave one light through the room and calibrate from that first."
        )
    lead = calibrate_checked(parts[0], progress)
    findings = [of_target(each, parts[0].network) for each in lead.findings]
    if len(parts) == 1 or MISTAKEN in lead.undetermined.values():
        return replace(lead, findings=findings)
    progress(Stage.CHECKING)
    swaps = [each for each in lead.findings if isinstance(each, Swap)]
    sound = [replace(mended(parts[0], swaps), network=lead.network)]
    for other in parts[1:]:
        part = replace(mended(other, swaps), network=replace(other.network, cameras=lead.network.cameras), imu=None)
        wrong = [each for each in diagnose_recording(part) if each.part == "target"] if lead.fits else []
        findings += [of_target(each, part.network) for each in wrong]
        sound += [part] * (not wrong)
    return _joined(lead, calibrate(_end_to_end(sound), progress), distinct(findings))


def _parts(recording: SwarmRecording, label: Label) -> list[Recording]:
    if recording.needs_labels and (light := _lone_light(recording)):
        return [light]
    unplaced = not rig_of(list(recording.swarm.cameras.values())).placed.all()
    if recording.needs_labels and unplaced:
        return [part for name in recording.swarm.networks if (part := recording.part(name)).detections]
    return [part for part in label(recording).values() if part.detections]


def _size(recording: Recording) -> int:
    return sum(len(table.stamps_ns) for table in recording.detections.values())


def _lone_light(recording: SwarmRecording) -> Recording | None:
    """None if several things move. The adjustment copes with false detections, so all but the lamps are kept."""
    swarm = recording.swarm
    tables = {
        name: _without_lamps(swarm.cameras[name], table, swarm.fusion.gate_sigmas)
        for name, table in recording.detections.items()
    }
    counts = np.concatenate([np.unique(table.stamps_ns, return_counts=True)[1] for table in tables.values()])
    if not len(counts) or np.mean(counts > 1) > CROWDED_SHARE:
        return None
    # It is the file's own target, if only one of them can be a lone light that has an IMU.
    lights = [name for name in recording.imus if len(swarm.networks[name].target.keypoints) == 1]
    network = swarm.networks[lights[0]] if len(lights) == 1 else replace(swarm.pooled, target=LIGHT, in_swarm=False)
    (keypoint,) = network.target.keypoints
    tables = {name: replace(t, keypoints=np.full_like(t.keypoints, keypoint)) for name, t in tables.items()}
    return Recording(network, tables, recording.imus.get(network.target.name), recording.robot_poses)


def _without_lamps(camera: Camera, table: DetectionTable, gate_sigmas: float) -> DetectionTable:
    """A lamp is taken out from its first image on."""
    if camera.robot or camera.lens is None:
        return table
    model = CameraModel(replace(camera, position=(0.0, 0.0, 0.0), orientation_xyzw=IDENTITY))
    assert model.lens is not None
    table = table.take(model.lens.unproject(table.pixels)[2])
    lamps, places = Lamps(gate_sigmas**2), dict[object, Floats]()
    for stamp_ns, _, pixels in table.images():
        if view := model.view((stamp_ns, [(UNLABELLED, u, v) for u, v in pixels.tolist()])):
            spots, is_lamp = lamps.find(view)
            lamps.learn(view, spots, [False] * len(spots))
            places |= {spot: pixel for spot, pixel, flag in zip(spots, pixels, is_lamp, strict=True) if flag}
    is_clear = np.ones(len(table.pixels), dtype=bool)
    for pixel in places.values():
        is_clear &= np.linalg.norm(table.pixels - pixel, axis=1) > 2 * gate_sigmas * camera.pixel_sigma
    return table.take(is_clear)


def _end_to_end(parts: Sequence[Recording]) -> Recording:
    """As the flight of one target that shows other keypoints in each stretch."""
    keypoints, network = dict[int, Vector3](), parts[0].network
    offsets_ns = {name: camera.time_offset_ns for name, camera in network.cameras.items()}  # they may be decades
    columns = [table.stamps_ns + offsets_ns[name] for part in parts for name, table in part.detections.items()]
    stamps_ns = np.sort(np.concatenate(columns))
    first_ns, last_ns = stamps_ns[[len(stamps_ns) // 1000, -1 - len(stamps_ns) // 1000]].tolist()
    tables: dict[str, list[DetectionTable]] = {}
    for index, part in enumerate(parts):
        ids, shift_ns = sorted(part.network.target.keypoints), index * (last_ns - first_ns + APART_NS)
        places, first = np.array([part.network.target.keypoints[key] for key in ids]), len(keypoints)
        keypoints |= dict(enumerate(map(vector3, places - places.mean(axis=0)), start=first))
        for name, table in part.detections.items():
            if not (index and network.cameras[name].robot):  # its robot's poses are on the first flight's time
                shared_ns = table.stamps_ns + offsets_ns[name]
                own = table.take((shared_ns >= first_ns) & (shared_ns <= last_ns))
                renamed = first + np.searchsorted(ids, own.keypoints)
                tables.setdefault(name, []).append(DetectionTable(own.stamps_ns + shift_ns, renamed, own.pixels))
    agility = max(part.network.target.acceleration_noise_density for part in parts)
    target = Target("targets", "constant_velocity", keypoints, acceleration_noise_density=agility)
    detections = {name: DetectionTable.merged(each) for name, each in tables.items()}
    return Recording(replace(network, target=target), detections, None, parts[0].robot_poses)


def _joined(lead: Calibration, together: Calibration, findings: list[Finding]) -> Calibration:
    """The cameras of the second solve, against what the user gave, in the frame and on the clock of the first."""
    if not together.fits.keys() >= lead.fits.keys():
        warning = f"The other targets do not fit the cameras, so only {lead.given.target.name} was used."
        return replace(lead, warnings=[*lead.warnings, warning], findings=findings)
    fits = {}
    for name, fit in together.fits.items():
        first, given = lead.fits.get(name), lead.given.cameras[name]
        clock_sigma = max(fit.solved.time_offset_sigma, first.solved.time_offset_sigma if first else 0.0)
        solved = replace(fit.solved, time_offset_sigma=clock_sigma)
        fits[name] = replace(fit, given=given, solved=solved, error_before=first.error_before if first else None)
    return replace(
        together,
        given=lead.given,
        fits=fits,
        sources=lead.sources or together.sources,
        warnings=list(dict.fromkeys([*lead.warnings, *together.warnings])),
        findings=findings,
        track_moved=lead.track_moved,
        position_sigma_in_frame=max(lead.position_sigma_in_frame, together.position_sigma_in_frame),
        orientation_sigma_in_frame_deg=max(
            lead.orientation_sigma_in_frame_deg, together.orientation_sigma_in_frame_deg
        ),
    )
