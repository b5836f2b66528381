"""What is legal in a network or a recording, but probably wrong. Each warning names its cause and its cure."""

from collections.abc import Iterator

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Ints
from ..core.errors import listed
from ..core.network import Camera, Network, Target
from ..core.tables import ImuTable, Recording
from ..sensors.imu_mount import converted_imu

FAR_APART_M = 100.0
LARGE_TARGET_M = 5.0
LARGE_MOUNT_M = 10.0
FAST_TURN_RAD_S = 20.0


def network_warnings(network: Network) -> list[str]:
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


def recording_warnings(recording: Recording) -> list[str]:
    """Of its data only: see `network_warnings` for its network."""
    imu = converted_imu(recording)
    return [*(_imu(imu, recording.network.target) if imu else ()), *_pixels(recording), *_clocks(recording, imu)]


def _named(cameras: list[Camera], chosen: object) -> str:
    return listed(camera.name for camera, is_chosen in zip(cameras, np.asarray(chosen), strict=True) if is_chosen)


def _aim(cameras: list[Camera]) -> Iterator[str]:
    if len(cameras) < 2:
        return
    positions = np.array([camera.position for camera in cameras])
    right, down, forward = rotations.to_matrix(np.array([c.orientation_xyzw for c in cameras])).transpose(2, 0, 1)
    # One position in millimetres must not drag the middle away from all the rest.
    distances = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    to_others = positions[distances <= 30 * np.median(distances)].mean(axis=0) - positions
    to_others /= np.maximum(np.linalg.norm(to_others, axis=1, keepdims=True), 1e-9)
    facing = np.sum(forward * to_others, axis=1)
    # A body frame has x forward and z up, so the camera seems to look at the sky, with the others to its right.
    body_frame = (forward[:, 2] > 0.5) & (np.sum(right * to_others, axis=1) > np.maximum(facing, 0.6))
    # Of cameras that all look one way, the front one has the others behind it, and rightly so.
    others_forward = forward.sum(axis=0) - forward
    alongside = np.sum(forward * others_forward, axis=1) > 0.7 * (len(cameras) - 1)
    away = (facing < -0.25) & ~alongside & ~body_frame
    optical = "The orientation must turn the optical frame (z forward, x right, y down) into the world"
    if body_frame.any():
        yield (
            f"{_named(cameras, body_frame)}: looks away from the other cameras, and upwards, as if a body frame "
            f"(x forward, z up) were given. {optical}."
        )
    if away.any():
        yield (
            f"{_named(cameras, away)}: looks away from the other cameras. {optical}: check that it is not a body "
            "frame's, the inverse, or in wxyz order."
        )
    if np.all(down[:, 2] > 0.5):
        yield "Every camera is upside down. Unless they are mounted so, turn the world's z axis to point up."


def _spacing(cameras: list[Camera]) -> Iterator[str]:
    if len(cameras) < 2:
        return
    positions = np.array([camera.position for camera in cameras])
    gaps = np.array([np.partition(np.linalg.norm(positions - position, axis=1), 1)[1] for position in positions])
    usual = float(np.median(gaps))
    if gaps.min() > FAR_APART_M or usual > 3 * FAR_APART_M:
        yield f"Cameras stand about {usual:.0f} m from each other. Are the positions in millimetres? Give metres."
    elif (far := gaps > max(FAR_APART_M, 30 * usual)).any():
        yield f"{_named(cameras, far)}: {gaps.max():.0f} m from any other camera. Is it in millimetres? Give metres."
    if (together := gaps < 1e-3).any():
        yield f"{_named(cameras, together)}: at the same position as another camera. Give each its own."


def _cameras(cameras: list[Camera]) -> Iterator[str]:
    def off_centre(camera: Camera) -> bool:
        lens = camera.lens
        return lens is not None and max(abs(lens.cx / lens.width - 0.5), abs(lens.cy / lens.height - 0.5)) > 0.23

    if names := _named(cameras, [bool(c.robot) and np.linalg.norm(c.position) > LARGE_MOUNT_M for c in cameras]):
        yield f"{names}: mounted over {LARGE_MOUNT_M:g} m from its robot. Is it in millimetres? Give metres."
    if names := _named(cameras, [np.isnan([*c.position, *c.orientation_xyzw]).any() for c in cameras]):
        yield f"{names}: no pose yet, so it cannot track. Give one, or solve it with `quat-ici calibrate`."
    if names := _named(cameras, [off_centre(camera) for camera in cameras]):
        yield f"{names}: the principal point is far from the image's centre. Is the lens file's image size right?"


def _links(network: Network) -> Iterator[str]:
    cameras = network.cameras
    if len(cameras) < 2 or network.fusion.rule == "central":
        return
    heard = set().union(*(camera.neighbours for camera in cameras.values()))
    unheard = [name for name in cameras if name not in heard]
    deaf = [name for name, camera in cameras.items() if not camera.neighbours]
    if unheard:
        yield f"{listed(unheard)}: nobody hears it, so it helps no other camera. Add it to another's 'neighbours'."
    if deaf:
        yield f"{listed(deaf)}: hears no neighbour, so it tracks only what it sees itself. Give it 'neighbours'."
    if unheard or deaf:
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
        if apart := [name for name in cameras if name not in reached]:
            yield f"{listed(apart)}: cut off from {first}, one way or both. Link the groups by 'neighbours'."
            return


def _target(target: Target, camera_count: int) -> Iterator[str]:
    points = np.array(list(target.keypoints.values()))
    if (reach := np.linalg.norm(points, axis=1).max()) > LARGE_TARGET_M:
        yield f"A keypoint lies {reach:.0f} m from the target's origin. Is it, or a tag, in millimetres? Give metres."
    if target.imu and (reach := np.linalg.norm(target.imu.position)) > LARGE_TARGET_M:
        yield f"The IMU lies {reach:.0f} m from the target's origin. Is its position in millimetres? Give metres."
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if len(points) >= 3 and spread[1] < 1e-3 * max(spread[0], 1e-3):
        yield "The keypoints lie on one line, so the cameras cannot see a turn about it. Move one off the line."
    if camera_count == 1 and len(points) < 4:
        yield "One camera cannot find a target with fewer than four keypoints. Add a camera, or keypoints."
    if target.motion == "imu" and not 9.7 < target.gravity < 9.9:
        yield f"target.gravity is {target.gravity:g} m/s², not Earth's 9.81. The IMU's readings must hold that gravity."


def _imu(imu: ImuTable, target: Target) -> Iterator[str]:
    if not len(imu.stamps_ns):
        return
    gravity, force = target.gravity, float(np.median(np.linalg.norm(imu.specific_forces, axis=1)))
    reading = f"The accelerometer reads about {force:.2g} m/s², not {gravity:g}"
    if not target.sensed_gravity:
        if force > 0.6 * gravity:
            yield f"The accelerometer reads about {force:.2g} m/s², as if gravity were in it. Check 'gravity_removed'."
    elif force < 0.6 * gravity:
        yield (
            f"{reading}: there is no gravity in it{', or it is in g' if 0.8 < force < 1.3 else ''}. "
            "Give the raw specific force in m/s², which points up at rest, with the angular rate before it, "
            "or set the IMU's 'accelerometer_scale' or 'gravity_removed'."
        )
    elif force > 3 * gravity:
        yield f"{reading}. Give the specific force, gravity included, in m/s², or set 'accelerometer_scale'."
    if (rate := np.percentile(np.linalg.norm(imu.angular_rates, axis=1), 90)) > FAST_TURN_RAD_S:
        yield f"The gyroscope often reads {rate:.0f} rad/s. Is it in degrees? Set 'gyroscope_scale' to 0.0174533."


def _pixels(recording: Recording) -> Iterator[str]:
    silent, outside, tiny = [], [], []
    for name, camera in recording.network.cameras.items():
        table, lens = recording.detections.get(name), camera.pixel_lens
        if table is None or not len(table.pixels):
            silent.append(name)
        elif np.abs(table.pixels).max() < 3:
            tiny.append(name)
        elif (
            lens
            and np.any((table.pixels < -5) | (table.pixels > (lens.width + 5, lens.height + 5)), axis=1).mean() > 0.05
        ):
            outside.append(name)
    if silent:
        yield f"{listed(silent)}: no detection in the whole recording. Check its name, topic and aim."
    if tiny:
        yield f"{listed(tiny)}: every detection is within 3 px of the corner. Give pixels, not normalised coordinates."
    if outside:
        yield f"{listed(outside)}: many detections lie outside the image. Is the lens file for another resolution?"


def _clocks(recording: Recording, imu: ImuTable | None) -> Iterator[str]:
    cameras = recording.network.cameras
    spans = {
        name: _span(table.stamps_ns) + cameras[name].time_offset
        for name, table in recording.detections.items()
        if len(table.stamps_ns)
    }
    if not spans:
        return
    if imu is not None and len(imu.stamps_ns):
        reference, called = _span(imu.stamps_ns), "the IMU's"
    else:
        # Cameras may see the target in turn, so only a gap much longer than the flight is suspect.
        starts, ends = np.sort(list(spans.values()), axis=0).T
        slack = 600 + 10 * np.max(ends - starts)
        reference, called = np.array([starts[len(starts) // 2] - slack, ends[len(ends) // 2] + slack]), "the others'"
    if apart := [name for name, span in spans.items() if _gap(span, reference) > 1]:
        yield f"{listed(apart)}: its stamps never overlap {called}. Use one clock, or set 'time_offset'."
    robots = {name: _span(poses.stamps_ns) for name, poses in recording.robot_poses.items() if len(poses.stamps_ns)}
    if apart := [name for name, span in robots.items() if name in spans and _gap(span, spans[name]) > 1]:
        yield f"{listed(apart)}: its robot's poses never overlap its images in time. Use one clock, in nanoseconds."


def _span(stamps_ns: Ints) -> Floats:
    """From about the first to about the last stamp, in seconds, whatever a few wild ones say."""
    wild = len(stamps_ns) // 200
    return np.array([stamps_ns[wild] / 1e9, stamps_ns[-1 - wild] / 1e9])


def _gap(span: Floats, other: Floats) -> float:
    return float(max(span[0] - other[1], other[0] - span[1]))
