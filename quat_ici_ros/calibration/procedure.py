"""Calibrates a recording: solves the cameras that its flight determines, and sets the others aside with a reason."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..batch.first_imu import read_samples
from ..batch.residuals import pixel_errors
from ..batch.sightings import MIN_SHARED_IMAGES, read_sightings
from ..core.network import Camera, Network
from ..core.tables import Recording
from ..sensors.imu_mount import converted_imu
from . import doubts
from .given_track import GivenTrack
from .mounts import solve_mount
from .outcome import Calibration, CameraFit, Reprojections, fit_of
from .stages import Solution, Stage, Stages, rig_of


def calibrate(recording: Recording, progress: Callable[[Stage], None] = lambda stage: None) -> Calibration:
    """Poses and clock offsets from a flight. `progress` is called at every step."""
    network = recording.network
    verdicts: dict[str, CameraFit | doubts.Doubt] = {}
    for name, camera in network.cameras.items():
        images = len(np.unique(recording.detections[name].stamps_ns)) if name in recording.detections else 0
        if images < MIN_SHARED_IMAGES:
            verdicts[name] = doubts.seldom_seen(images) if images else doubts.UNSEEN
        elif camera.lens is None:
            verdicts[name] = doubts.NO_LENS
    fixed = [camera for name, camera in network.cameras.items() if name not in verdicts and not camera.robot]
    riding = [camera for name, camera in network.cameras.items() if name not in verdicts and camera.robot]
    stamps_ns = np.sort(np.concatenate([[0], *(recording.detections[camera.name].stamps_ns for camera in fixed)]))
    origin_ns = int(stamps_ns[len(stamps_ns) // 2])  # unlike the first, never a wild stamp
    solution = _solve_fixed(recording, fixed, origin_ns, progress, verdicts)
    if solution is None:
        result = Calibration(network, {}, {})
        verdicts |= {camera.name: doubts.NO_FIXED_CAMERAS for camera in riding}
    else:
        result = _overall(network, solution, riding)
        verdicts |= {fit.given.name: fit for fit in _fits(solution)}
        path, min_sigmas = solution.unknowns.path, solution.sigmas_in_frame.max(axis=0)
        for camera in riding if solution.frame.is_surveyed else []:
            progress(Stage.MOUNTS)
            sightings = read_sightings(recording, [camera.name], origin_ns)
            poses = recording.robot_poses.get(camera.name)
            verdicts[camera.name] = solve_mount(camera, sightings, poses, origin_ns, path, min_sigmas)
    ordered = [(name, verdicts.get(name)) for name in network.cameras]
    fits = {name: verdict for name, verdict in ordered if isinstance(verdict, CameraFit)}
    undetermined = {name: verdict for name, verdict in ordered if isinstance(verdict, doubts.Doubt)}
    return replace(result, fits=fits, undetermined=undetermined)


def _solve_fixed(
    recording: Recording,
    cameras: list[Camera],
    origin_ns: int,
    progress: Callable[[Stage], None],
    verdicts: dict[str, CameraFit | doubts.Doubt],
) -> Solution | None:
    """Tries with ever fewer cameras, and notes in `verdicts` why each was left out."""
    if not cameras:
        return None
    sightings = read_sightings(recording, [camera.name for camera in cameras], origin_ns)
    imu = converted_imu(recording)
    samples = read_samples(imu, origin_ns) if imu else None
    while cameras:
        try:
            return Stages(recording.network.target, cameras, sightings, samples, progress).solve()
        except doubts.Undetermined as error:
            verdicts |= {cameras[index].name: doubt for index, doubt in error.doubts.items()}
            sightings = sightings.of_cameras(np.array([camera.name not in verdicts for camera in cameras]))
            cameras = [camera for camera in cameras if camera.name not in verdicts]
    return None


def _overall(network: Network, solution: Solution, riding: list[Camera]) -> Calibration:
    """All but each camera's own verdict."""
    path, warnings = solution.unknowns.path, list(solution.warnings)
    if riding and not solution.frame.is_surveyed:
        warnings.append(
            f"{', '.join(camera.name for camera in riding)} ride on robots and are left as given. Nothing ties the "
            "solved frame to the one that the robots localise in: survey three fixed cameras in that frame."
        )
    clock = "the IMU" if solution.unknowns.imu else f"{solution.cameras[0].name}, as given"
    track = GivenTrack.of(solution.unknowns, solution.sightings, rig_of(solution.cameras))
    metres, radians, _ = solution.sigmas_in_frame.max(axis=0).tolist()
    return Calibration(
        network,
        fits={},
        undetermined={},
        sources={**solution.frame.sources, "clock": clock},
        warnings=warnings,
        path=np.where(path.timeline.covers(path.timeline.knot_times)[:, None], path.positions, np.nan),
        duration=path.timeline.duration,
        position_sigma_in_frame=metres,
        orientation_sigma_in_frame_deg=np.degrees(radians),
        track_moved=track.distance if track else None,
        assumed_survey_sigma=_assumed_survey_sigma(solution),
    )


def _assumed_survey_sigma(solution: Solution) -> float | None:
    if (places := solution.places) is None:
        return None
    cameras = [solution.cameras[index] for index in places.cameras]
    unstated = [camera.surveyed and not camera.position_sigma for camera in cameras]
    return float(places.sigmas[unstated].max()) if any(unstated) else None


def _fits(solution: Solution) -> Iterator[CameraFit]:
    unknowns, sightings, given = solution.unknowns, solution.sightings, rig_of(solution.cameras)
    times = sightings.shared_times(unknowns.rig.offsets) - unknowns.path.timeline.starts[0]
    errors = pixel_errors(unknowns, sightings)
    start = unknowns.rig.with_rows(given.placed, given.take(given.placed))
    errors_before = pixel_errors(replace(unknowns, rig=start), sightings)
    for index, camera in enumerate(solution.cameras):
        own, pose = sightings.cameras == index, unknowns.rig.take(np.array([index]))
        reprojections = Reprojections(times[own], sightings.pixels[own], errors[own])
        before = errors_before[own] if given.placed[index] else None
        yield fit_of(camera, pose, solution.sigmas[index], reprojections, before, bool(solution.weak[index]))
