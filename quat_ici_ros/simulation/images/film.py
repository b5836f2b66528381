"""What the cameras of the type `image` film of a simulated flight."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...core import rotations
from ...core.arrays import Floats, Ints
from ...core.swarm import SwarmRecording
from ...core.tables import DetectionTable
from ...detection.batch import Frame, detect_frames
from ...detection.families import FAMILIES
from ...detection.libraries import open_library, opencv
from ...detection.picture import Picture
from ...files.images.folders import FOLDER
from ..scene import gives_no_labels
from ..sensors import camera_poses
from ..swarm import SwarmScene
from .canvas import Canvas

JPEG_QUALITY = 90


class Film:
    """The same scene and seed give the same images. Making it raises `InputError` if no library can draw the tags."""

    def __init__(self, scene: SwarmScene, seed: int = 0) -> None:
        self._scene, self._seed, self.swarm = scene, seed, scene.swarm
        self._lead = next(iter(scene.scenes.values()))  # all share its shutters and robots
        tags = self.swarm.pooled.target.tags
        families = {tag.family for tag in tags.values()}
        libraries = {name: open_library(name, [n for n in tags if tags[n].family == name]) for name in families}
        self._patterns = {number: libraries[tag.family].pattern(number).astype(float) for number, tag in tags.items()}
        self._canvases = {name: self._canvas(name) for name in self.swarm.filming}

    def stamps(self, camera: str, start_ns: int, end_ns: int) -> Ints:
        """When it truly fires. Its own stamps are these less its `time_offset`."""
        return self._lead.shots(camera, start_ns, end_ns)

    def images(self, camera: str, start_ns: int, end_ns: int) -> Iterator[tuple[int, Ints]]:
        """Each is drawn when it is asked for, and comes after its stamp on the camera's own clock."""
        own, canvas = self.swarm.cameras[camera], self._canvases[camera]
        stamps_ns = self.stamps(camera, start_ns, end_ns)
        origins, R_world_camera = camera_poses(own, self._lead.robot_motion(camera, stamps_ns))
        poses = []  # of each target, in the optical frame
        for scene in self._scene.scenes.values():
            motion = scene.motion(stamps_ns)
            places = ((motion.positions - origins)[:, None] @ R_world_camera)[:, 0]
            turns = R_world_camera.transpose(0, 2, 1) @ rotations.to_matrix(motion.orientations_xyzw)
            poses.append((scene.network, places, turns))
        for row, stamp_ns in enumerate(stamps_ns.tolist()):
            papers: list[tuple[Floats, Floats, Floats, Floats]] = []
            lights = [np.empty((0, 3))]
            for network, places, turns in poses:
                target = network.target
                for number, tag in target.tags.items():
                    axes = turns[row] @ rotations.to_matrix(np.array(tag.orientation_xyzw))
                    right, up, _ = axes.T * tag.size * FAMILIES[tag.family].total_cells / FAMILIES[tag.family].cells
                    papers.append((self._patterns[number], places[row] + turns[row] @ tag.position, right, up))
                if network.is_unlabelled(own.detections):
                    ids = sorted(target.keypoints.keys() - target.tag_corners)
                    points = np.array([target.keypoints[key] for key in ids])
                    lights.append(places[row] + points @ turns[row].T)
            for paper in sorted(papers, key=lambda each: -float(each[1] @ each[1])):
                canvas.draw_tag(*paper)
            canvas.draw_lights(np.concatenate(lights))
            yield stamp_ns - own.time_offset_ns, canvas.expose()

    def with_detections(self, recording: SwarmRecording, end_ns: int) -> SwarmRecording:
        """With what is found in the images up to then, in place of those cameras' simulated detections."""
        frames = (
            Frame(name, stamp_ns, name, partial(Picture, image), image.nbytes)
            for name in self.swarm.filming
            for stamp_ns, image in self.images(name, 0, end_ns)
        )
        tables: dict[str, DetectionTable] = dict(self.without_detections(recording).detections)
        tables |= {name: each.table() for name, each in detect_frames(self.swarm, frames).items() if each.sightings}
        return replace(recording, detections=tables)

    def without_detections(self, recording: SwarmRecording) -> SwarmRecording:
        others = {name: table for name, table in recording.detections.items() if name not in self._canvases}
        return replace(recording, detections=others)

    def write(self, stage: Path, end_ns: int, progress: Callable[[int, int], None]) -> int:
        """A recording's `images/` up to then, straight into a folder. Returns how many."""
        cv2 = opencv("writing JPEG images")
        done, total = 0, sum(len(self.stamps(name, 0, end_ns)) for name in self.swarm.filming)
        for name in self.swarm.filming:
            (stage / FOLDER / name).mkdir(parents=True)
            for stamp_ns, image in self.images(name, 0, end_ns):
                _, encoded = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])
                (stage / FOLDER / name / f"{stamp_ns}.jpg").write_bytes(encoded.tobytes())
                progress(done := done + 1, total)
        return done

    def _canvas(self, name: str) -> Canvas:
        camera = self.swarm.cameras[name]
        assert camera.pixel_lens is not None
        random = np.random.default_rng([self._seed % 2**64, zlib.crc32(name.encode())])
        return Canvas(camera.pixel_lens, gives_no_labels(self.swarm, name), random)
