"""Puts what was found of the cameras and the target's shape into words and settings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.findings import Finding
from ...core.network import Camera, Network, Target
from ..cures import Swap
from ..timing import clock_finding
from .agreement import CLOCK, FOCAL, IMAGE_SCALE, ORDINARY, PER_CAMERA, RADIAL, SHIFT, TURN, Agreement, Fit, is_curved
from .camera_causes import Cause, Explanation, off_clocks
from .evidence import cured, either, joined, rounded, snapped

USUAL_IMAGE_SCALES = (1 / 8, 1 / 4, 1 / 3, 3 / 8, 1 / 2, 2 / 3, 3 / 4, 1, 4 / 3, 3 / 2, 2, 8 / 3, 3, 4, 8)
USUAL_SIZES = (0.001, 0.01, 0.0254, 0.5, 0.6, 0.75, 0.8, 1, 1.25, 2, 10)  # units, half edges, and tags' margins
FROZEN_S = 0.7  # for which a picture must stand while the others move
NOISIEST = 3.0  # times `pixel_sigma`
MOST_REORDERED = 6  # keypoints, whose every order is tried


def camera_findings(agreement: Agreement, network: Network, explanation: Explanation) -> list[Finding]:
    rivals = [_describe(agreement, network, *pair) for pair in zip(*explanation, strict=True)]
    kind, cameras = explanation.causes[0]
    if len(cameras) == 1 and kind != "unexplained" and agreement.tracks[cameras[0]].is_still():
        rivals.append([_still(agreement, cameras[0])])  # one point fits some pose or lens, whatever it is of
        if _others_move(agreement, cameras[0]):
            return rivals[-1]
    if len(rivals) == 1 or not rivals[0]:
        return rivals[0]
    return [either([findings[0] for findings in rivals if findings]), *rivals[0][1:]]


def faulty_cameras(agreement: Agreement, network: Network, explanation: Explanation) -> set[str]:
    """Those whose rays are wrong whichever of the causes is the true one.

    If each cause blames another camera besides, the rest would still hold a wrong one and lack a witness against it.
    Then none of the blamed can be used.
    """
    pairs = zip(*explanation, strict=True)
    blamed = [{camera.name for camera in _blamed(agreement, network, *pair)} for pair in pairs]
    common = set.intersection(*blamed)
    return set.union(*blamed) if common and common not in blamed else common


def _blamed(agreement: Agreement, network: Network, cause: Cause, fit: Fit) -> list[Camera]:
    """A mistake in every lens that could be tested is taken to be in the others that are declared alike."""
    indices = off_clocks(fit, cause.cameras) if cause.kind == "clocks" else cause.cameras
    cameras = {agreement.cameras[index].name: agreement.cameras[index] for index in indices}
    if cause.kind not in ("rectified", "image_scale") or len(cameras) == 1:
        return list(cameras.values())
    tested = {camera.name for index, camera in enumerate(agreement.cameras) if agreement.has_pixels(index)}
    declared = {(camera.detections.rectified, camera.image_scale) for camera in cameras.values()}
    return [
        cameras.get(name, camera)
        for name, camera in network.cameras.items()
        if name in cameras or (name not in tested and (camera.detections.rectified, camera.image_scale) in declared)
    ]


def disagreement(agreement: Agreement, angle: float, index: int | None = None) -> Finding:
    """When no explanation fits: of one camera with the others, or of all."""
    name = None if index is None else agreement.cameras[index].name
    whose = f"The rays of {name} miss what the other cameras see" if name else "The cameras' rays miss each other"
    message = f"{whose} by {np.degrees(angle):.2g}°, and no one mistake explains it."
    cure = "Check the lens files, poses and clocks, and that the detectors find this target. Then `quat-ici calibrate`."
    return Finding("camera", name, "cameras_disagree", message, cure)


def noise_findings(agreement: Agreement) -> Iterator[Finding]:
    for camera, track in zip(agreement.cameras, agreement.tracks, strict=True):
        if track.noise_ratio > NOISIEST and camera.robot is None:  # a robot's own jitter looks the same
            pixels = float(f"{track.noise_ratio * camera.pixel_sigma:.2g}")
            message = (
                f"The pixels of {camera.name} scatter by {pixels:g}, but its pixel_sigma is {camera.pixel_sigma:g}."
            )
            yield cured("detector", camera.name, "pixel_noise", message, {f"cameras.{camera.name}.pixel_sigma": pixels})


def size_finding(target: Target, scale: float, sigma: float) -> Finding:
    total = snapped(scale * target.scale, sigma * target.scale, USUAL_SIZES)
    message = f"The target is {scale:.3g} times as large as the network file says."
    return cured("target", target.name, "target_scale", message, {"target.scale": total})


def swap_finding(names: Sequence[str]) -> Finding:
    names = sorted(names)  # so that two diagnoses of one pair are equal
    message = f"{joined(names)} have each other's detections."
    cure = "Exchange their topics or devices, or their names in the network file."
    return Swap("camera", None, "cameras_swapped", message, cure, cameras=tuple(names))


def rectification_finding(cameras: Sequence[Camera]) -> Finding:
    kinds = {camera.name: "raw" if camera.detections.rectified else "rectified" for camera in cameras}
    message = f"The pixels of {joined(kinds)} are {joined(sorted({*kinds.values()}), 'or')}, unlike what the file says."
    settings = {f"cameras.{name}.detections.pixels": kind for name, kind in kinds.items()}
    return cured("lens", _sole_name(cameras), "lens_rectification", message, settings)


def image_scale_finding(cameras: Sequence[Camera], scale: float, sigma: float) -> Finding:
    totals = {c.name: snapped(scale * c.image_scale, sigma * c.image_scale, USUAL_IMAGE_SCALES) for c in cameras}
    message = f"The images of {joined(totals)} are {scale:.3g} times the size that the network file expects."
    settings = {f"cameras.{name}.image_scale": total for name, total in totals.items()}
    return cured("lens", _sole_name(cameras), "image_scale", message, settings)


def _sole_name(cameras: Sequence[Camera]) -> str | None:
    return cameras[0].name if len(cameras) == 1 else None


def _describe(agreement: Agreement, network: Network, cause: Cause, fit: Fit) -> list[Finding]:
    (kind, indices), target = cause, network.target
    if kind == "size":
        scale = float(np.exp(fit.hypothesis.values[-1]))
        return [size_finding(target, scale, scale * fit.sigmas()[-1])]
    if kind == "shape":
        return [_shape(agreement, target, fit)]
    if kind == "swapped":
        return [swap_finding([agreement.cameras[index].name for index in indices])]
    if kind == "axes":
        return [_axes(agreement, fit)]
    if kind in ("clock", "clocks"):
        offsets = fit.hypothesis.corrections[:, CLOCK]
        offsets = offsets - (np.median(offsets[list(indices)]) if kind == "clocks" else 0)
        named = off_clocks(fit, indices) if kind == "clocks" else indices
        return [clock_finding(agreement.cameras[index], float(offsets[index])) for index in named]
    if kind in ("turned", "moved"):
        alone = agreement.fit_alone(fit.hypothesis, indices[0])
        return [_pose(agreement, indices[0], alone if alone.misfit < 1 else fit, kind == "moved")]
    if kind == "unexplained":
        track = agreement.tracks[indices[0]]
        is_still = track.is_still(track.times.max() - FROZEN_S) or track.is_still()
        is_frozen = is_still and _others_move(agreement, indices[0])
        angle, _ = agreement.miss(fit.hypothesis, list(indices))
        return [_still(agreement, indices[0]) if is_frozen else disagreement(agreement, angle, indices[0])]
    return [_lens(_blamed(agreement, network, cause, fit), cause, fit)]


def _others_move(agreement: Agreement, index: int) -> bool:
    return any(not track.is_still() for other, track in enumerate(agreement.tracks) if other != index)


def _still(agreement: Agreement, index: int) -> Finding:
    name = agreement.cameras[index].name
    message = f"What {name} detects stands still, and is not where the other cameras see the target."
    cure = (
        f"Check that the picture of {name} is not frozen, and cover any reflection or copy of the target in its view."
    )
    return Finding("detector", name, "detections_still", message, cure)


def _pose(agreement: Agreement, index: int, fit: Fit, is_moved: bool) -> Finding:
    camera, corrections = agreement.cameras[index], fit.hypothesis.corrections[index]
    turn = fit.hypothesis.turns[index]
    amount = f"turned by {np.degrees(np.linalg.norm(rotations.log(turn))):.1f}°"
    amount += f" and moved by {np.linalg.norm(corrections[SHIFT]):.2f} m" if is_moved else ""
    if camera.robot:
        message = f"{camera.name} is {amount} from where its robot's pose and its mount put it."
        return Finding("robot", camera.name, "robot_pose", message, "Check the robot's localisation, and the mount.")
    message = f"{camera.name} is {amount} from its pose in the network file."
    if np.any(fit.sigmas()[index * PER_CAMERA :][:CLOCK] > 3 * ORDINARY[:CLOCK]):
        return Finding("camera", camera.name, "camera_pose", message, "Fasten it, and run `quat-ici calibrate`.")
    turned = rotations.multiply(turn, np.array(camera.orientation_xyzw))
    settings = {
        f"cameras.{camera.name}.position": rounded(camera.position + corrections[SHIFT], 4),
        f"cameras.{camera.name}.orientation_xyzw": rounded(rotations.normalised(turned), 6),
    }
    finding = cured("camera", camera.name, "camera_pose", message, settings)
    return replace(finding, cure=f"Fasten it, and run `quat-ici calibrate`. Or, for now: {finding.cure}")


def _axes(agreement: Agreement, fit: Fit) -> Finding:
    filed = agreement.orientations[0]
    turn = np.rint(filed.T @ rotations.to_matrix(rotations.exp(fit.hypothesis.centre[TURN])) @ filed)
    axes = joined("+−"[int(axis.sum() < 0)] + "xyz"[int(np.argmax(np.abs(axis)))] for axis in turn.T)
    message = (
        f"The cameras' orientations are not those of their optical frames, whose x, y and z are the file's {axes}."
    )
    turned = rotations.from_matrix(agreement.orientations @ turn)
    pairs = zip(agreement.cameras, turned, strict=True)
    return cured(
        "camera", None, "camera_axes", message, {f"cameras.{c.name}.orientation_xyzw": rounded(q, 6) for c, q in pairs}
    )


def _lens(cameras: Sequence[Camera], cause: Cause, fit: Fit) -> Finding:
    name = _sole_name(cameras)
    whose, corrections = joined(camera.name for camera in cameras), fit.hypothesis.corrections[cause.cameras[0]]
    if cause.kind == "rectified":
        return rectification_finding([camera for camera in cameras if not camera.lens or is_curved(camera)])
    if cause.kind == "image_scale":
        scale = float(np.exp(corrections[IMAGE_SCALE]))
        sigma = max(fit.sigmas()[cause.cameras[0] * PER_CAMERA + IMAGE_SCALE], 0.002)
        return image_scale_finding(cameras, scale, scale * sigma)
    cure = "Calibrate the lens again, at the resolution, zoom and focus in use."
    if cause.kind == "focal":
        message = f"The focal length of {whose} is {np.exp(corrections[FOCAL]):.3g} times that in the lens file."
        return Finding("lens", name, "lens_focal_length", message, cure)
    message = f"The distortion of {whose} differs from the lens file's, by about {corrections[RADIAL]:+.2f} in k1."
    return Finding("lens", name, "lens_distortion", message, cure)


def _shape(agreement: Agreement, target: Target, fit: Fit) -> Finding:
    ids, body, found = sorted(target.keypoints), agreement.body, np.isfinite(fit.distances)
    ends = np.stack([agreement.keypoints[:, side][found] for side in agreement.pairs], axis=1)
    pairs, which = np.unique(ends, axis=0, return_inverse=True)
    measured = np.array([np.median(fit.distances[found][which.ravel() == row]) for row in range(len(pairs))])

    def errors(order: Sequence[int]) -> Floats:
        points = body[list(order)]
        return np.asarray(np.abs(measured - np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)))

    filed = errors(range(len(ids)))
    worst = int(np.argmax(filed))
    first, second = pairs[worst]
    message = (
        f"Keypoints {ids[first]} and {ids[second]} are {measured[worst]:.3f} m apart, but "
        f"{np.linalg.norm(body[first] - body[second]):.3f} m in the network file."
    )
    orders = permutations(range(len(ids))) if len(ids) <= MOST_REORDERED else ()
    if fitting := [order for order in orders if errors(order).max() < 0.2 * filed.max()]:
        order = min(fitting, key=lambda order: np.count_nonzero(np.arange(len(ids)) != order))
        moves = joined(f"{ids[own]} is at the place of {ids[other]}" for own, other in enumerate(order) if own != other)
        cure = f"Put target.keypoints in the detector's order: {moves}."
        return Finding("target", target.name, "keypoint_order", message, cure)
    return Finding("target", target.name, "target_shape", message, "Measure target.keypoints again, and check the ids.")


def misshapen(sigmas: float) -> Finding:
    """With no second camera, a wrong lens and a wrong shape look the same."""
    message = f"No pose of the target explains its keypoints: they miss by {sigmas:.0f} times pixel_sigma."
    cure = "Check target.keypoints and their order, and the lens file against the images' size and rectification."
    return Finding("target", None, "shape_or_lens", message, cure)
