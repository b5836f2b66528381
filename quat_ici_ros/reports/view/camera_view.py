"""What one camera sees: its detections, and over them the keypoints that the tracks predict."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...core import rotations
from ...core.arrays import Flags, Floats, Ints
from ...core.errors import listed
from ...core.lens import Lens
from ...core.network import UNLABELLED
from ...core.state import ORIENTATION, POSITION
from .gate import REJECTED, UNTESTED, USED, Gate, Predicted
from .markup import VERDICT_COLOURS, VERDICT_WORDS, coloured, target_colour, text
from .moment import Image, Member, Moment

WIDTH = 400  # of the drawing, in its own units
NEARBY = 40  # in those units
MOST_NUMBERED = 16  # detections: the ids of more would hide them
NARROWEST_PX = 40  # of a close-up


def camera_view(moment: Moment, name: str, gate: Gate | None, zoom: bool) -> str:
    member = moment.members.get(name)
    if gate is None or member is None or member.rig is None:
        return _caption([str(moment.image)])
    rig, image = member.rig, moment.image if isinstance(moment.image, Image) else None
    lens, lines = rig.camera.pixel_lens, [] if image else [str(moment.image)]
    pixels = image.pixels if image else np.zeros((0, 2))
    kinds, nearest = np.full(len(pixels), UNTESTED), np.full(len(pixels), -1)
    pose = rig.corrected_pose_at(image.stamp_ns) if image else member.pose
    (predicted,) = gate.predict(moment.tracks, [rig.true_stamp_ns(image.stamp_ns) if image else None])
    if image and (made := rig.view(image.stamp_ns, image.keypoints, image.pixels)):
        view, rows = made
        kinds[:] = REJECTED  # for a pixel that the lens cannot have made
        kinds[rows], nearest[rows] = gate.judge(view, predicted)
    expected = _projected(predicted, lens, pose)
    nearest[~np.isfinite(np.append(expected[:, 0], np.nan)[nearest])] = -1
    lines += _remarks(moment, member, list(gate.oriented), predicted, expected, pose is not None)
    if lens and (outside := int((~_is_inside(pixels, lens)).sum())):
        lines.append(f"{outside} detections lie outside the lens's {lens.width} × {lens.height} pixels.")
    size = np.array([lens.width, lens.height] if lens else np.maximum(1.1 * pixels.max(axis=0, initial=0), (640, 480)))
    keypoints = image.keypoints if image else nearest
    drawing = _drawing(size, zoom, pixels, keypoints, kinds, nearest, expected, predicted)
    offsets = np.linalg.norm(pixels[nearest >= 0] - expected[nearest[nearest >= 0]], axis=1)
    return drawing + _key(kinds, offsets) + _caption(lines)


def _projected(predicted: Predicted, lens: Lens | None, pose: Floats | None) -> Floats:
    """NaN for what the camera cannot see."""
    if lens is None or pose is None or not len(predicted.ids):
        return np.full((len(predicted.ids), 2), np.nan)
    points = (predicted.points - pose[POSITION]) @ rotations.to_matrix(pose[ORIENTATION])
    with np.errstate(all="ignore"):
        return np.where(lens.sees(points)[:, None], lens.project(points), np.nan)


def _is_inside(pixels: Floats, lens: Lens) -> Flags:
    return np.asarray(((pixels >= -1) & (pixels <= (lens.width, lens.height))).all(axis=1))


def _remarks(
    moment: Moment, member: Member, targets: Sequence[str], predicted: Predicted, expected: Floats, is_placed: bool
) -> Iterator[str]:
    assert member.rig is not None
    camera, image = member.rig.camera, moment.image
    if camera.lens is None:
        yield f"No lens is known from {camera.camera_info_topic}, so nothing is predicted and the frame is a guess."
    elif not is_placed:
        yield "Its robot's pose is not known at this time, so nothing is predicted."
    elif not moment.tracks:
        yield "Nothing is tracked, so nothing is predicted."
    else:
        seen = set(predicted.targets[np.isfinite(expected[:, 0])].tolist())
        if unseen := [targets[index] for index in sorted(set(predicted.targets.tolist()) - seen)]:
            yield f"Out of its view: {listed(unseen, 6)}."
        if isinstance(image, Image) and not predicted.is_timely.any():
            apart_s = (image.stamp_ns - max(int(each.poses.stamps_ns[-1]) for each in moment.tracks.values())) / 1e9
            yield f"No pose has this image's stamp, which is {apart_s:+.2f} s from the newest. The rings show that one."
    if isinstance(image, Image) and not image.is_whole:
        yield "Drawn from the rays that it sends, which leave out lamps."


def _drawing(
    size: Floats,
    zoom: bool,
    pixels: Floats,
    keypoints: Ints,
    kinds: Ints,
    nearest: Ints,
    expected: Floats,
    predicted: Predicted,
) -> str:
    visible = np.flatnonzero(np.isfinite(expected[:, 0]))
    corner, span = np.full(2, -0.5), size.astype(float)
    if zoom and len(marks := np.concatenate([expected[visible], pixels[nearest >= 0] if len(visible) else pixels])):
        span = size * max(1.5 * (np.ptp(marks, axis=0) / size).max(), NARROWEST_PX / size[0])
        corner = (marks.min(axis=0) + marks.max(axis=0) - span) / 2
    scale = WIDTH / span[0]
    height = scale * span[1]
    dots, rings = (pixels - corner) * scale, (expected - corner) * scale
    (left, top), (right, bottom) = (np.array([(0, 0), size]) - 0.5 - corner) * scale
    x, y = (left + right) / 2, (top + bottom) / 2
    parts = [
        f'<path class="frame" d="M{left:.1f} {top:.1f}H{right:.1f}V{bottom:.1f}H{left:.1f}z"/>',
        f'<path class="cross" d="M{left:.1f} {y:.1f}H{right:.1f}M{x:.1f} {top:.1f}V{bottom:.1f}"/>',
    ]
    for (x, y), keypoint, kind, row in zip(dots.tolist(), keypoints.tolist(), kinds.tolist(), nearest, strict=True):
        colour = VERDICT_COLOURS[kind]
        if row >= 0 and (kind == USED or keypoint != UNLABELLED):
            parts.append(f'<path stroke="{colour}" d="M{x:.1f} {y:.1f}L{rings[row, 0]:.1f} {rings[row, 1]:.1f}"/>')
        parts.append(f'<circle class="detection" cx="{x:.1f}" cy="{y:.1f}" r="2.5" fill="{colour}"/>')
        if keypoint != UNLABELLED and len(dots) <= MOST_NUMBERED:
            parts.append(_number(keypoint, x, y, dots))
    for (x, y), target in zip(rings[visible].tolist(), predicted.targets[visible].tolist(), strict=True):
        parts.append(f'<circle class="predicted" cx="{x:.1f}" cy="{y:.1f}" r="5.5" stroke="{target_colour(target)}"/>')
    parts.append(f'<text x="5" y="{height - 6:.1f}">{span[0]:.0f} × {span[1]:.0f} px</text>')
    return f'<svg class="qi-image" viewBox="0 0 {WIDTH} {height:.1f}">{"".join(parts)}</svg>'


def _number(keypoint: int, x: float, y: float, dots: Floats) -> str:
    """Beside its dot, on the side away from the dots nearby."""
    middle_x, middle_y = dots[np.hypot(*(dots - (x, y)).T) < NEARBY].mean(axis=0)
    anchor, right = ("end", -7) if x < middle_x else ("start", 7)
    return (
        f'<text x="{x + right:.1f}" y="{y + (12 if y > middle_y else -4):.1f}" text-anchor="{anchor}">{keypoint}</text>'
    )


def _key(kinds: Ints, offsets: Floats) -> str:
    entries = [
        f"{coloured('●', VERDICT_COLOURS[kind])} {int((kinds == kind).sum())} {words}"
        for kind, words in VERDICT_WORDS.items()
    ]
    apart = f", {np.median(offsets):.1f} px from the detections (median)" if len(offsets) else ""
    spans = "".join(f"<span>{entry}</span>" for entry in entries)
    return f'<div class="qi qi-key">{spans}</div><div class="qi qi-dim">◯ predicted{apart}</div>'


def _caption(lines: Sequence[str]) -> str:
    return f'<div class="qi qi-caption">{text(" ".join(lines))}</div>'
