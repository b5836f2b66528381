"""What is legal in a network or a recording, but probably wrong."""

from collections.abc import Iterator

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Ints, distinct_stamps
from ..core.errors import listed
from ..core.findings import Finding, Part, in_words
from ..core.network import Camera, Network, Target
from ..core.tables import ImuTable, Recording
from ..filtering.motion import spans_a_plane
from ..sensors.imu_mount import converted_imu
from .symptoms import is_common
from .timing import camera_clock_apart, imu_clock_apart

# Lengths beyond these were more likely given in millimetres.
FAR_APART_M = 100.0
LARGE_TARGET_M = 5.0
LARGE_MOUNT_M = 10.0
OUTLYING = 30.0  # times the usual distance: about the root of the thousand that millimetres would make it
OFF_CENTRE = 0.23  # of the image's size: a lens file for twice or half the size puts the centre 0.25 or more off
FAST_TURN_RAD_S = 20.0  # over three turns a second, but an ordinary turn in degrees
LEAST_FORCE, MOST_FORCE = 0.6, 3.0  # times gravity: what a flight's median specific force can be
NORMALISED_PX = 3.0  # normalised coordinates stay below this, to 70° off the axis
BORDER_PX = 5.0  # a detector may refine a corner this far beyond the image
VAGUE_VARIANCE = 100.0  # m² or rad²: no robot that knows its pose says this, and drivers' placeholders begin at 1e3
CLOCKS_APART_S = 1.0  # streams that miss each other by more than this are on different clocks
LONGEST_TURN_S = 600.0  # that cameras may take, one after another, to see the target

_OPTICAL = "The orientation must turn the optical frame (z forward, x right, y down) into the world"
_METRES = "Is it in millimetres? Give metres."


def network_doubts(network: Network) -> list[Finding]:
    """A sound network may give these too, so they are findings only where a flight bears them out."""
    cameras = list(network.cameras.values())
    fixed = [
        camera
        for camera in cameras
        if not camera.robot and np.isfinite([*camera.position, *camera.orientation_xyzw]).all()
    ]
    return [
        *_aim(fixed),
        *_spacing(fixed),
        *_cameras(cameras),
        *_links(network),
        *_target(network.target, len(cameras)),
    ]


def recording_faults(recording: Recording) -> list[Finding]:
    """What its data shows by itself, before any tracking."""
    imu = converted_imu(recording)
    imu = imu if imu and len(imu.stamps_ns) else None
    readings = _imu(imu, recording.network.target) if imu else ()
    return [*_clocks(recording, imu), *_robots(recording), *readings, *_pixels(recording)]


def recording_warnings(recording: Recording) -> list[str]:
    return in_words(recording_faults(recording)) + blind_cameras(recording)


def blind_cameras(recording: Recording) -> list[str]:
    """A note of those that saw nothing, which is no fault."""
    seeing = {name for name, table in recording.detections.items() if len(table.stamps_ns)}
    blind = listed(name for name in recording.network.cameras if name not in seeing)
    return [f"{blind}: no detection in the whole recording. Check its name, topic and aim."] if blind else []


def robot_pose_vague(camera: str, variances: Floats) -> Finding | None:
    """Of a pose's six variances. None unless one of them is a placeholder."""
    axes = [
        axis
        for axis, value in zip(("x", "y", "z", "roll", "pitch", "yaw"), variances, strict=True)
        if value > VAGUE_VARIANCE
    ]
    if not axes:
        return None
    message = (
        f"{camera}: its robot's poses have variances of up to {max(variances):.3g} in {listed(axes)}. Drivers fill in "
        "such a number for what they do not know, and it leaves the camera's rays worthless."
    )
    cure = (
        "Have the driver give real variances, and zeros on axes that cannot move. Or give poses with no covariance "
        "(robot.type: pose, or no cov_ columns), and set the camera's position_sigma and orientation_sigma_deg."
    )
    return Finding("robot", camera, "robot_pose_vague", message, cure)


def _each(cameras: list[Camera], chosen: object, part: Part, code: str, message: str, cure: str) -> Iterator[Finding]:
    for camera, is_chosen in zip(cameras, np.asarray(chosen), strict=True):
        if is_chosen:
            yield Finding(part, camera.name, code, f"{camera.name}: {message}", cure)


def _aim(cameras: list[Camera]) -> Iterator[Finding]:
    """The bounds are cosines, wide enough for rings, walls, corridors and ceilings to pass."""
    if len(cameras) < 2:
        return
    positions = np.array([camera.position for camera in cameras])
    right, down, forward = rotations.to_matrix(np.array([c.orientation_xyzw for c in cameras])).transpose(2, 0, 1)
    # One position in millimetres must not drag the middle away from all the rest.
    distances = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    to_others = positions[distances <= OUTLYING * np.median(distances)].mean(axis=0) - positions
    to_others /= np.maximum(np.linalg.norm(to_others, axis=1, keepdims=True), 1e-9)
    facing = np.sum(forward * to_others, axis=1)
    # A body frame has x forward and z up, so the camera seems to look at the sky, with the others to its right.
    body_frame = (forward[:, 2] > 0.5) & (np.sum(right * to_others, axis=1) > np.maximum(facing, 0.6))
    # Of cameras that all look one way, the front one has the others behind it, and rightly so.
    others_forward = forward.sum(axis=0) - forward
    alongside = np.sum(forward * others_forward, axis=1) > 0.7 * (len(cameras) - 1)
    away = (facing < -0.25) & ~alongside & ~body_frame
    message = "looks away from the other cameras, and upwards, as if a body frame (x forward, z up) were given."
    yield from _each(cameras, body_frame, "camera", "camera_body_frame", message, f"{_OPTICAL}.")
    cure = f"{_OPTICAL}: check that it is not a body frame's, the inverse, or in wxyz order."
    yield from _each(cameras, away, "camera", "camera_looks_away", "looks away from the other cameras.", cure)
    if np.all(down[:, 2] > 0.5):
        cure = "Unless they are mounted so, turn the world's z axis to point up."
        yield Finding("camera", None, "cameras_upside_down", "Every camera is upside down.", cure)


def _spacing(cameras: list[Camera]) -> Iterator[Finding]:
    if len(cameras) < 2:
        return
    positions = np.array([camera.position for camera in cameras])
    gaps = np.array([np.partition(np.linalg.norm(positions - position, axis=1), 1)[1] for position in positions])
    usual = float(np.median(gaps))
    if gaps.min() > FAR_APART_M or usual > 3 * FAR_APART_M:
        message = f"Cameras stand about {usual:.0f} m from each other."
        yield Finding("camera", None, "camera_far", message, "Are the positions in millimetres? Give metres.")
    else:
        for camera, gap in zip(cameras, gaps, strict=True):
            if gap > max(FAR_APART_M, OUTLYING * usual):
                message = f"{camera.name}: {gap:.0f} m from any other camera."
                yield Finding("camera", camera.name, "camera_far", message, _METRES)
    message = "at the same position as another camera."
    yield from _each(cameras, gaps < 1e-3, "camera", "camera_position_shared", message, "Give each its own.")


def _cameras(cameras: list[Camera]) -> Iterator[Finding]:
    def off_centre(camera: Camera) -> bool:
        lens = camera.lens
        return bool(lens and max(abs(lens.cx / lens.width - 0.5), abs(lens.cy / lens.height - 0.5)) > OFF_CENTRE)

    far = [bool(camera.robot) and np.linalg.norm(camera.position) > LARGE_MOUNT_M for camera in cameras]
    yield from _each(cameras, far, "camera", "camera_far", f"mounted over {LARGE_MOUNT_M:g} m from its robot.", _METRES)
    unplaced = [np.isnan([*camera.position, *camera.orientation_xyzw]).any() for camera in cameras]
    cure = "Give one, or solve it with `quat-ici calibrate`."
    yield from _each(cameras, unplaced, "camera", "camera_unplaced", "no pose yet, so it cannot track.", cure)
    message, cure = "the principal point is far from the image's centre.", "Is the lens file's image size right?"
    yield from _each(cameras, [off_centre(camera) for camera in cameras], "lens", "lens_off_centre", message, cure)


def _links(network: Network) -> Iterator[Finding]:
    cameras, every = network.cameras, list(network.cameras.values())
    if len(cameras) < 2 or network.fusion.rule == "central":
        return
    heard = set().union(*(camera.neighbours for camera in every))
    unheard, deaf = [name not in heard for name in cameras], [not camera.neighbours for camera in every]
    message = "nobody hears it, so it helps no other camera."
    yield from _each(every, unheard, "link", "link_unheard", message, "Add it to another's 'neighbours'.")
    message = "hears no neighbour, so it tracks only what it sees itself."
    yield from _each(every, deaf, "link", "link_none", message, "Give it 'neighbours'.")
    if any(unheard) or any(deaf):
        return
    listeners: dict[str, list[str]] = {name: [] for name in cameras}
    for name, camera in cameras.items():
        for neighbour in camera.neighbours:
            listeners[neighbour].append(name)
    first = next(iter(cameras))
    for links in (listeners, {name: list(camera.neighbours) for name, camera in cameras.items()}):
        reached, waiting = {first}, [first]
        while waiting:
            new = set(links[waiting.pop()]) - reached
            reached |= new
            waiting += new
        if any(apart := [name not in reached for name in cameras]):
            message = f"cut off from {first}, one way or both."
            yield from _each(every, apart, "link", "link_cut_off", message, "Link the groups by 'neighbours'.")
            return


def _target(target: Target, camera_count: int) -> Iterator[Finding]:
    name, points = target.name, np.array(list(target.keypoints.values()))
    if (reach := np.linalg.norm(points, axis=1).max()) > LARGE_TARGET_M:
        message = f"A keypoint lies {reach:.0f} m from the target's origin."
        yield Finding("target", name, "target_large", message, "Is it, or a tag, in millimetres? Give metres.")
    if target.imu and (reach := np.linalg.norm(target.imu.position)) > LARGE_TARGET_M:
        message = f"The IMU lies {reach:.0f} m from the target's origin."
        yield Finding("imu", name, "imu_far", message, "Is its position in millimetres? Give metres.")
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if len(points) >= 3 and spread[1] < 1e-3 * max(spread[0], 1e-3):
        message = "The keypoints lie on one line, so the cameras cannot see a turn about it."
        yield Finding("target", name, "keypoints_collinear", message, "Move one off the line.")
    if not target.sensed_gravity and not spans_a_plane(points):
        message = (
            "With gravity removed the IMU shows no tilt, and nor do these keypoints, so the orientation may be "
            "further off than its covariance says."
        )
        cure = "Use the IMU's raw topic, without target.imu.gravity_removed, or three keypoints off one line."
        yield Finding("imu", name, "tilt_unobserved", message, cure)
    if camera_count == 1 and len(points) < 4:
        message = "One camera cannot find a target with fewer than four keypoints."
        yield Finding("target", name, "keypoints_too_few", message, "Add a camera, or keypoints.")
    if target.motion == "imu" and not 9.7 < target.gravity < 9.9:
        message = f"target.gravity is {target.gravity:g} m/s², not Earth's 9.81."
        yield Finding("imu", name, "gravity_unusual", message, "The IMU's readings must hold that gravity.")


def _imu(imu: ImuTable, target: Target) -> Iterator[Finding]:
    gravity, force = target.gravity, float(np.median(np.linalg.norm(imu.specific_forces, axis=1)))
    reading, why, cure = f"The accelerometer reads about {force:.2g} m/s²", "", ""
    if not target.sensed_gravity:
        if force > LEAST_FORCE * gravity:
            why, cure = "as if gravity were in it", "Check target.imu.gravity_removed."
    elif force < LEAST_FORCE * gravity:
        why = f"not {gravity:g}: there is no gravity in it{', or it is in g' if 0.8 < force < 1.3 else ''}"
        cure = (
            "Give the raw specific force in m/s², which points up at rest, with the angular rate before it, "
            "or set target.imu.accelerometer_scale or target.imu.gravity_removed."
        )
    elif force > MOST_FORCE * gravity:
        why = f"not {gravity:g}"
        cure = "Give the specific force, gravity included, in m/s², or set target.imu.accelerometer_scale."
    if why:
        yield Finding("imu", target.name, "accelerometer_implausible", f"{reading}, {why}.", cure)
    if (rate := np.percentile(np.linalg.norm(imu.angular_rates, axis=1), 90)) > FAST_TURN_RAD_S:
        message = f"The gyroscope often reads {rate:.0f} rad/s."
        cure = "If it is in degrees, set target.imu.gyroscope_scale: 0.0174533."
        yield Finding("imu", target.name, "gyroscope_implausible", message, cure)


def _pixels(recording: Recording) -> Iterator[Finding]:
    for name, table in recording.detections.items():
        lens, pixels = recording.network.cameras[name].pixel_lens, table.pixels
        if len(pixels) and np.abs(pixels).max() < NORMALISED_PX:
            message = f"{name}: every detection is within {NORMALISED_PX:g} px of the corner."
            yield Finding("detector", name, "pixels_normalised", message, "Give pixels, not normalised coordinates.")
        elif len(pixels) and lens:
            outside = np.any((pixels < -BORDER_PX) | (pixels > np.add((lens.width, lens.height), BORDER_PX)), axis=1)
            # An image's keypoints leave it together, so it is the images that count as trials.
            if is_common(float(outside.mean()), len(distinct_stamps(table.stamps_ns))):
                message = (
                    f"{name}: {outside.sum():,} of {len(pixels):,} detections lie outside its image of "
                    f"{lens.width} × {lens.height} px."
                )
                cure = f"Use the lens file for the resolution in use, or set cameras.{name}.image_scale."
                yield Finding("lens", name, "pixels_outside", message, cure)


def _robots(recording: Recording) -> Iterator[Finding]:
    for name, poses in recording.robot_poses.items():
        if poses.covariances is not None and len(poses.covariances):
            # The middle row, since a median's mean of two would overflow at the largest float.
            variances = np.sort(np.diagonal(poses.covariances, axis1=1, axis2=2), axis=0)[len(poses.covariances) // 2]
            if finding := robot_pose_vague(name, variances):
                yield finding


def _clocks(recording: Recording, imu: ImuTable | None) -> Iterator[Finding]:
    """The IMU keeps the time if any camera agrees with it. Otherwise most cameras do, and it is the odd one out."""
    network = recording.network
    spans = {
        name: _span(table.stamps_ns) + network.cameras[name].time_offset
        for name, table in recording.detections.items()
        if len(table.stamps_ns)
    }
    if not spans:
        return
    if imu and any(_gap(span, _span(imu.stamps_ns)) <= CLOCKS_APART_S for span in spans.values()):
        reference, called, slack_s = _span(imu.stamps_ns), "the IMU's", CLOCKS_APART_S
    else:
        starts, ends = np.sort(list(spans.values()), axis=0).T
        reference, called = np.array([starts[len(starts) // 2], ends[len(ends) // 2]]), "the others'"
        # Cameras may see the target in turn, so only a gap much longer than the flight is suspect.
        slack_s = LONGEST_TURN_S + 10 * np.max(ends - starts)
        if imu:
            together = np.array([span for span in spans.values() if _gap(span, reference) <= slack_s])
            behind_s = float(together.min() + together.max()) / 2 - float(_span(imu.stamps_ns).mean())
            caveat = f", or else {listed(spans)} does" if len(spans) == 1 else ""
            yield imu_clock_apart(network, behind_s, "the cameras', if both began and ended together", caveat)
    for name, span in spans.items():
        if _gap(span, reference) > slack_s:
            behind_s = float(reference.mean() - span.mean())
            yield camera_clock_apart(
                network.cameras[name], behind_s, f"{called}, if both began and ended together, and never overlap them"
            )
        elif (poses := recording.robot_poses.get(name)) and len(poses.stamps_ns):
            gap_s = _gap(_span(poses.stamps_ns), span)
            if gap_s > CLOCKS_APART_S:
                message = f"{name}: its robot's poses never overlap its images in time: {gap_s:,.0f} s lie between."
                yield Finding("robot", name, "robot_clock_apart", message, "Use one clock, in nanoseconds.")


def _span(stamps_ns: Ints) -> Floats:
    """From about the first to about the last stamp, in seconds, whatever a few wild ones say."""
    wild = len(stamps_ns) // 200
    return np.array([stamps_ns[wild] / 1e9, stamps_ns[-1 - wild] / 1e9])


def _gap(span: Floats, other: Floats) -> float:
    return float(max(span[0] - other[1], other[0] - span[1]))
