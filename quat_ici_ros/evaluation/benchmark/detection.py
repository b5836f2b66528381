"""What looking only where the network expects a tag saves, and what it misses, beside searching whole images."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from ...core.arrays import Floats, Ints
from ...core.errors import InputError
from ...core.network import TAG_LIBRARIES
from ...core.swarm import Swarm, SwarmRecording
from ...detection.finder import Finder
from ...detection.picture import Picture
from ...detection.windows import Lookout
from ...files.locations import config_dir
from ...files.network.reader import read_swarm
from ...simulation.feeds import imu_feeds
from ...simulation.images.film import Film
from ...simulation.links import Links, Post
from ...simulation.swarm import SwarmScene
from ...swarm.estimator import Message, SwarmEstimator
from .figures import Figure, NotMeasured

Images = Callable[[str, int, int], Iterable[tuple[int, Ints]]]  # a camera's between two stamps, each after its own

IMAGE_SCALE = 2.0  # of the packaged network's: 1280 by 960
LINK_RATE = 0.5
NAMES = {"apriltag": "AprilTag", "opencv": "OpenCV"}


@dataclass
class Comparison:
    """Of the images that came while their camera was tracking."""

    images: int = 0
    ours_s: float = 0.0  # predicting, searching, sweeping and refining
    whole_s: float = 0.0
    whole_found: int = 0  # tags
    both_found: int = 0


def beside_whole_images(duration_s: float) -> list[Figure]:
    packaged, figures, reason = read_swarm(config_dir() / "tags.yaml"), list[Figure](), ""
    for library in TAG_LIBRARIES:
        cameras = {
            name: replace(camera, image_scale=IMAGE_SCALE, detections=replace(camera.detections, library=library))
            for name, camera in packaged.cameras.items()
        }
        try:
            result = on_simulated_images(packaged.changed(cameras=cameras), duration_s)
        except InputError as error:
            reason = str(error)
            continue
        if not result.whole_found:
            raise NotMeasured(f"{NAMES[library]} found no tag while the target was tracked")
        ours_ms, whole_ms = (1e3 * each / result.images for each in (result.ours_s, result.whole_s))
        figures += [
            Figure(f"{NAMES[library]}, 1280 × 960: CPU per image", ours_ms, "ms", "on whole images", whole_ms, True),
            Figure("  of its tags, found", result.both_found, "tags", "on whole images", result.whole_found),
        ]
    if not figures:
        raise NotMeasured(reason)
    return figures


def on_simulated_images(swarm: Swarm, duration_s: float, seed: int = 0) -> Comparison:
    scene, epochs = SwarmScene(swarm, seed), range(round(duration_s * swarm.fusion.rate_hz))
    return compare(scene.next(duration_s)[0], Film(scene, seed).images, epochs, seed)


def compare(recording: SwarmRecording, images: Images, epochs: range, seed: int = 0) -> Comparison:
    """Runs the whole network on images and the recording's IMUs. Each camera has its own estimator, and lossy links."""
    swarm, result, period_ns = recording.swarm, Comparison(), recording.swarm.fusion.period_ns
    finders = {name: Finder(swarm, name) for name in swarm.cameras}
    estimators = {name: SwarmEstimator(swarm, name) for name in swarm.cameras}
    lookouts = {name: Lookout(estimators[name], camera) for name, camera in swarm.cameras.items()}
    post = Post[Message](swarm.cameras, Links(LINK_RATE, seed), {n: each.add_prior for n, each in estimators.items()})
    feeds = {
        name: [
            feed
            for target, table in recording.imus.items()
            for feed in imu_feeds(swarm.networks[target].target, table, [estimator.named[target]])
        ]
        for name, estimator in estimators.items()
    }
    for epoch in epochs:
        end_ns = (epoch + 1) * period_ns
        for name, estimator in estimators.items():
            for stamp_ns, image in images(name, end_ns - period_ns, end_ns):
                for feed in feeds[name]:
                    feed.deliver(stamp_ns)
                found = _find_both_ways(swarm, finders[name], lookouts[name], stamp_ns, Picture(image), result)
                estimator.add_detections(stamp_ns, *found)
            for feed in feeds[name]:
                feed.deliver(end_ns)
            post.send(name, estimator.share(end_ns), epoch, end_ns)
        post.land(end_ns)
        for estimator in estimators.values():
            estimator.close(end_ns)
    return result


def _find_both_ways(
    swarm: Swarm, finder: Finder, lookout: Lookout, stamp_ns: int, picture: Picture, result: Comparison
) -> tuple[list[int], Floats]:
    start_s = time.process_time()
    outlook = lookout.outlook(stamp_ns, finder.camera.pixel_lens)
    keypoints, pixels = finder.find(picture, outlook)
    between_s = time.process_time()
    if outlook.tracked:
        tags = swarm.pooled.target.tags
        whole = {number for each in finder.libraries.values() for number, _ in each.find(picture.values)} & set(tags)
        result.whole_s += time.process_time() - between_s
        result.ours_s += between_s - start_s
        result.images += 1
        result.whole_found += len(whole)
        result.both_found += sum(tags[number].keypoints[0] in keypoints for number in whole)
    return keypoints, pixels
