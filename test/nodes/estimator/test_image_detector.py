"""The detector's thread, with a search that takes as long as the test likes."""

import threading
from queue import SimpleQueue

import pytest

from quat_ici_ros.core.values import Rejection
from quat_ici_ros.detection.finder import Finder
from quat_ici_ros.detection.windows import Lookout, Outlook
from quat_ici_ros.files.messages import COMPRESSED_IMAGE_MESSAGE
from quat_ici_ros.nodes.estimator.images.detector import JUDGED_IMAGES, ImageDetector
from quat_ici_ros.nodes.estimator.inbox import Inbox
from quat_ici_ros.nodes.estimator.scheduler import EpochScheduler, Timing
from support import bags
from support.pictures import encoded, pasted, swarm_of

PNG = list(encoded(pasted()[0]))
START_NS, FRAME_NS = 10**18, 10**6


def image(frame):
    header = bags.header(START_NS + frame * FRAME_NS, "camera")
    return bags.serialised(bags.message(COMPRESSED_IMAGE_MESSAGE, header=header, format="png", data=PNG))


class Rig:
    def __init__(self, monkeypatch):
        self.begun, self.may_finish, self.failure, self.stamps = SimpleQueue(), threading.Event(), None, []
        find = Finder.find

        def slow_find(*arguments):
            self.begun.put(True)
            self.may_finish.wait(60)
            failure, self.failure = self.failure, None
            if failure:
                raise failure
            return find(*arguments)

        monkeypatch.setattr(Finder, "find", slow_find)
        monkeypatch.setattr(Lookout, "outlook", lambda *_: Outlook(tracked=frozenset(["board"])))
        swarm = swarm_of(tags={0: "36h11"})
        scheduler = EpochScheduler(swarm, "cam0", Timing(), None)
        scheduler.note_image = lambda _, stamp_ns: self.stamps.append(stamp_ns)
        self.estimator, self.inbox = scheduler.estimator, Inbox(swarm, "cam0", scheduler)
        self.detector = ImageDetector(swarm, "cam0", self.estimator, self.inbox)

    def send(self, frame):
        self.detector.on_image(True, image(frame))

    def finish(self):
        """Lets the search in hand end, and the next one too."""
        self.may_finish.set()
        self.begun.get(timeout=60)
        self.detector.stop()
        self.detector.deliver()
        self.inbox.flush()


@pytest.fixture
def rig(monkeypatch):
    rig = Rig(monkeypatch)
    rig.send(0)
    rig.begun.get(timeout=60)
    yield rig
    rig.may_finish.set()
    rig.detector.stop()


def test_a_stuck_search_holds_up_nothing_and_only_the_newest_image_waits(rig):
    for frame in range(1, JUDGED_IMAGES):
        rig.send(frame)
    assert rig.stamps == []
    assert [finding.code for finding in rig.detector.findings()] == ["images_dropped"]
    rig.finish()
    assert rig.stamps == [START_NS, START_NS + (JUDGED_IMAGES - 1) * FRAME_NS]


def test_a_failure_of_the_library_and_a_cut_message_are_counted(rig):
    rig.failure = RuntimeError("out of memory")
    rig.detector.on_image(True, image(1)[:20])
    rig.send(2)
    rig.finish()
    status = rig.estimator.status()["board"]
    assert status.rejections == {Rejection.MALFORMED.value: 2}
    assert "out of memory" in status.last_rejections["malformed"]
    assert rig.stamps == [START_NS + 2 * FRAME_NS]
