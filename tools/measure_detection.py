"""The benchmark's part `detection` on a recording's own images."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from quat_ici_ros.core.network import TAG_LIBRARIES
from quat_ici_ros.evaluation.benchmark.detection import compare
from quat_ici_ros.files.images.folders import footage_in
from quat_ici_ros.files.network.reader import read_swarm
from quat_ici_ros.files.recording import read_beside_images


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, metavar="RECORDING", help="a folder with network.yaml and images/")
    path = parser.parse_args().recording
    swarm = read_swarm(path / "network.yaml")
    recording, frames = read_beside_images(path, swarm, path), list(footage_in(path, swarm.filming).frames)
    first, *_, last = sorted(frame.stamp_ns // swarm.fusion.period_ns for frame in frames)

    def images(camera: str, start_ns: int, end_ns: int) -> list[tuple[int, Any]]:
        due = (frame for frame in frames if frame.camera == camera and start_ns <= frame.stamp_ns < end_ns)
        return [(frame.stamp_ns, frame.load().values) for frame in due]

    for library in TAG_LIBRARIES:
        cameras = {
            name: replace(camera, detections=replace(camera.detections, library=library))
            for name, camera in swarm.cameras.items()
        }
        result = compare(replace(recording, swarm=swarm.changed(cameras=cameras)), images, range(first, last + 1))
        ours_ms, whole_ms = (1e3 * seconds / result.images for seconds in (result.ours_s, result.whole_s))
        print(f"{library}: {ours_ms:.1f} ms, whole {whole_ms:.1f} ms; {result.both_found} of {result.whole_found} tags")


if __name__ == "__main__":
    main()
