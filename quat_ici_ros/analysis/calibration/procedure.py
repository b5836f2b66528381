"""Calibrates a recording: solves the cameras that its flight determines, and sets the others aside with a reason."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...estimation.arrays import Floats
from ...estimation.network import Camera
from ...estimation.tables import Recording
from . import doubts
from .first_imu import read_samples
from .outcome import Calibration, CameraFit, solved_camera
from .residuals import pixel_errors
from .sightings import MIN_SHARED_IMAGES, read_sightings
from .stages import Solution, Stages, focal_length, rig_of

NOISIER = 2.0  # than `pixel_sigma`, to be worth a word


def calibrate(recording: Recording, progress: Callable[[str], None] = lambda stage: None) -> Calibration:
    """Poses and clock offsets from a flight. `progress` is called at every step, with one of `STAGES`."""
    network = recording.network
    undetermined = {}
    for name, camera in network.cameras.items():
        if name not in recording.detections or len(recording.detections[name].stamps_ns) < MIN_SHARED_IMAGES:
            undetermined[name] = doubts.UNSEEN
        elif camera.lens is None:
            undetermined[name] = doubts.NO_LENS
    names = [name for name, camera in network.cameras.items() if name not in undetermined and not camera.robot]
    if not names:
        return Calibration(network, {}, undetermined)
    stamps_ns = np.sort(np.concatenate([recording.detections[name].stamps_ns for name in names]))
    origin_ns = int(stamps_ns[len(stamps_ns) // 2])  # unlike the first, never a wild stamp
    sightings = read_sightings(recording, names, origin_ns)
    samples = read_samples(recording.imu, origin_ns) if recording.imu else None
    while names:
        cameras = [network.cameras[name] for name in names]
        try:
            solution = Stages(network.target, cameras, sightings, samples, progress).solve()
        except doubts.Undetermined as error:
            undetermined |= {names[index]: doubt for index, doubt in error.doubts.items()}
            sightings = sightings.of_cameras(np.array([name not in undetermined for name in names]))
            names = [name for name in names if name not in undetermined]
        else:
            return _describe(Calibration(network, {}, undetermined), cameras, solution)
    return Calibration(network, {}, undetermined)


def _describe(calibration: Calibration, cameras: list[Camera], solution: Solution) -> Calibration:
    unknowns, sightings = solution.unknowns, solution.adjustment.sightings
    timeline, given = unknowns.path.timeline, rig_of(cameras)
    times = sightings.shared_times(unknowns.rig.offsets) - timeline.starts[0]
    errors, noise = pixel_errors(unknowns, sightings), solution.adjustment.noise(unknowns)
    start = unknowns.rig.with_rows(given.placed, given.take(given.placed))
    errors_before = np.linalg.norm(pixel_errors(replace(unknowns, rig=start), sightings), axis=1)
    distances, warnings, fits = doubts.distances(unknowns, sightings), list(solution.warnings), {}
    for index, camera in enumerate(cameras):
        own, sigmas = sightings.cameras == index, solution.sigmas[index]
        weak = doubts.looseness(sigmas[None], distances[index, None], doubts.WEAK)[0] > 1
        doubt = doubts.WEAKLY_DETERMINED if weak else None
        if disagreement := doubts.final_disagreement(times[own], errors[own], noise[index]):
            since, pixels = disagreement
            sigmas = np.maximum(sigmas, [0, pixels / focal_length(camera), 0])
            reason = f"the detections miss by {pixels:.0f} px from {since:.0f} s on, so the camera may have been moved"
            doubt = doubts.Doubt(reason, "Fasten it and fly again.")
        if noise[index] > NOISIER * camera.pixel_sigma:
            warnings.append(
                f"{camera.name} scatters by {noise[index]:.1f} px, but its `pixel_sigma` is {camera.pixel_sigma:g}. "
                "Check its lens file and the keypoints, or raise `pixel_sigma`."
            )
        fits[camera.name] = CameraFit(
            camera,
            solved_camera(camera, unknowns.rig, index, sigmas),
            times[own],
            sightings.pixels[own],
            errors[own],
            float(np.mean(np.linalg.norm(errors[own], axis=1) < doubts.INLIER_SIGMAS * noise[index])),
            float(np.median(errors_before[own])) if given.placed[index] else None,
            doubt,
        )
    sources = {**solution.frame.sources, "clock": "the IMU" if unknowns.imu else f"{cameras[0].name}, as given"}
    path: Floats = np.where(timeline.covers(timeline.knot_times)[:, None], unknowns.path.positions, np.nan)
    return replace(calibration, fits=fits, sources=sources, warnings=warnings, path=path, duration=timeline.duration)
