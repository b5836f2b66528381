"""Searches the newest image on a thread of its own, so that no pose waits for one. Nothing here imports ROS."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from ....core.arrays import Floats
from ....core.errors import InputError
from ....core.findings import Finding
from ....core.lens import Lens
from ....core.swarm import Swarm
from ....core.values import Rejection
from ....detection.finder import Finder, UnusableImage
from ....detection.picture import Picture
from ....detection.windows import Lookout, Outlook
from ....files.images.decoding import MAX_BYTES, compressed_picture, raw_picture
from ....files.messages import Image
from ....swarm.estimator import SwarmEstimator
from ...transport.cdr import Reader, WireError
from ..inbox import Inbox
from ..worker import give_way_to_node

MOST_RESULTS = 256  # that wait for the node: bounds memory while it stalls
JUDGED_IMAGES = 60  # over which the share that was dropped is taken
DROPPED_SHARE = 0.5  # more than this, while tracking, is a finding

Job = tuple[int, Callable[[], Picture], Outlook]


class ImageDetector:
    """All but the search runs on the node's thread. An image that still waits when the next one comes is dropped.

    The libraries, and numpy on whole images, free the interpreter's lock.
    """

    def __init__(
        self, swarm: Swarm, camera: str, estimator: SwarmEstimator, inbox: Inbox, on_found: Callable[[Image], None]
    ) -> None:
        self._name, self._inbox, self._on_found = camera, inbox, on_found
        self._finder, self._lookout = Finder(swarm, camera), Lookout(estimator, swarm.cameras[camera])
        self._changed = threading.Condition()
        self._waiting: Job | None = None
        self._is_stopped = False
        self._results: deque[tuple[int, Image | UnusableImage]] = deque(maxlen=MOST_RESULTS)  # after when each was done
        self._dropped: deque[bool] = deque(maxlen=JUDGED_IMAGES)  # of the last that came while tracking
        self._trouble: Finding | None = None  # with the newest image
        self._thread = threading.Thread(target=self._work, name="detector", daemon=True)
        self._thread.start()

    def on_image(self, is_compressed: bool, data: bytes) -> None:
        self._inbox.received += 1
        try:
            stamp_ns, load = open_image(data, is_compressed)
        except WireError as error:
            self._inbox.reject(error.reason, f"an image: {error}")
            return
        self.deliver()
        self._inbox.flush()  # the prediction needs the IMU's newest samples
        outlook = self._lookout.outlook(stamp_ns, self._finder.camera.pixel_lens)
        with self._changed:
            self._dropped.append(self._waiting is not None and bool(outlook.tracked))
            self._waiting = stamp_ns, load, outlook
            self._changed.notify()

    def deliver(self) -> None:
        """Hands what has been found to the inbox."""
        while self._results:
            done_ns, result = self._results.popleft()
            if isinstance(result, UnusableImage):
                self._trouble = result.finding
                self._inbox.reject(result.reason, str(result))
            else:
                self._trouble = None
                self._inbox.on_found(done_ns, result)
                self._on_found(result)

    def findings(self) -> list[Finding]:
        findings = [self._trouble] if self._trouble else []
        if (dropped := sum(self._dropped)) > DROPPED_SHARE * JUDGED_IMAGES:
            message = f"{self._name}'s detector is too slow for {dropped} of its last {JUDGED_IMAGES} images."
            cure = "Lower the camera's rate or resolution, or take load off this computer."
            findings.append(Finding("computer", self._name, "images_dropped", message, cure))
        return findings

    def stop(self) -> None:
        """A library that is still at work when Python ends would crash it."""
        with self._changed:
            self._is_stopped = True
            self._changed.notify()
        self._thread.join()

    # As a `GeometrySink`: it hears where the camera is and how it sees, and passes that on.

    def add_robot_pose(
        self, stamp_ns: int, position: Sequence[float], xyzw: Sequence[float], covariance: Floats | None
    ) -> None:
        self._lookout.note_robot_pose(stamp_ns, position, xyzw)
        self._inbox.add_robot_pose(stamp_ns, position, xyzw, covariance)

    def set_lens(self, raw_lens: Lens) -> None:
        self._finder.set_lens(raw_lens)
        self._inbox.set_lens(raw_lens)

    def reject(self, reason: Rejection, detail: str) -> None:
        self._inbox.reject(reason, detail)

    def _work(self) -> None:
        give_way_to_node()
        while job := self._next_job():
            result = self._search(*job)
            self._results.append((self._inbox.read_clock(), result))

    def _next_job(self) -> Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_stopped)
            job, self._waiting = self._waiting, None
            return None if self._is_stopped else job

    def _search(self, stamp_ns: int, load: Callable[[], Picture], outlook: Outlook) -> Image | UnusableImage:
        try:
            return stamp_ns, *self._finder.find(load(), outlook)
        except UnusableImage as error:
            return error.with_traceback(None)  # which would keep the image alive
        except InputError as error:
            finding = Finding(
                "detector", self._name, "library_missing", f"{self._name} cannot read its images:", str(error)
            )
            return UnusableImage(Rejection.MALFORMED, "an image, for want of a library", finding)
        except Exception as error:  # a library's own, which must not end the thread unseen
            return UnusableImage(Rejection.MALFORMED, f"an image on which the detector failed: {error!r:.200}")


def open_image(data: bytes, is_compressed: bool) -> tuple[int, Callable[[], Picture]]:
    """The stamp of a serialised Image or CompressedImage, and what decodes it. No pixel is touched yet."""
    reader = Reader(data)
    stamp_ns = reader.header()
    if is_compressed:
        description = reader.text()
        content = _bytes_of(reader)
        return stamp_ns, lambda: compressed_picture(bytes(content), description)
    height, width = reader.read("II")
    encoding, (is_bigendian,), (step,) = reader.text(), reader.read("B", 1), reader.read("I")
    return stamp_ns, partial(raw_picture, height, width, encoding, is_bigendian, step, _bytes_of(reader))


def _bytes_of(reader: Reader) -> memoryview:
    count = reader.count(MAX_BYTES, "bytes")
    return memoryview(reader.data)[reader.offset : reader.offset + count]
