"""What travels beside the priors: when it is sent, and which prior it is given to."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from quat_ici_ros.core.swarm import Swarm
from quat_ici_ros.core.values import Belief, Compensation, Dynamics, Prior, Rejection
from quat_ici_ros.estimator.estimator import Estimator
from quat_ici_ros.nodes.estimator.adaptations import NOISE_STEP, STALE_NS, AdaptationSchedule
from quat_ici_ros.nodes.estimator.inbox import Inbox
from quat_ici_ros.nodes.transport import wire
from quat_ici_ros.simulation.layouts import ring

NETWORK = ring(3)
PERIOD_NS = NETWORK.fusion.period_ns
STALE = STALE_NS // PERIOD_NS
NO_IMU = Dynamics(2.0, 3.0, False, PERIOD_NS)
DELAYED = Compensation(0.04, 0.002, 1.1, 0.01, PERIOD_NS)


def prior(epoch, dynamics=Dynamics(), compensation=Compensation()):  # noqa: B008
    return Prior("cam1", NETWORK.fingerprint, epoch * PERIOD_NS, None, dynamics=dynamics, compensation=compensation)


def sent(priors):
    schedule = AdaptationSchedule()
    return [each.stamp_ns // PERIOD_NS for each in priors if schedule.is_due(each)]


class Receiver:
    def __init__(self):
        self.priors, self.rejections = [], []
        estimator = SimpleNamespace(
            set_lens=None,
            knows=NETWORK.fingerprint.__eq__,
            reject=lambda reason, _: self.rejections.append(reason),
        )
        scheduler = SimpleNamespace(estimator=estimator, add_prior=lambda _, prior: self.priors.append(prior))
        self.inbox = Inbox(Swarm.of(NETWORK), "cam0", scheduler)

    def hear(self, *priors):
        for each in priors:
            self.inbox.take_adaptation("cam1", 0, wire.encode_adaptation(each, "map"))

    def at(self, epoch):
        self.inbox.take_prior("cam1", 0, wire.encode_prior(prior(epoch), "map"))
        self.inbox.flush()
        return self.priors.pop()


def test_a_sound_flight_sends_little_and_the_defaults_only_after_a_start_or_a_change():
    assert sent(map(prior, range(1000)))[-1] <= STALE
    measured = Compensation(delay_sigma_s=0.004, fitted_ns=1)
    assert len(sent(prior(epoch, compensation=measured) for epoch in range(1200))) < 50
    epochs = sent(prior(epoch, NO_IMU if 500 <= epoch < 600 else Dynamics()) for epoch in range(1000))
    assert {*range(500, 504), *range(600, 604)} <= set(epochs)
    assert 600 + STALE / 2 < epochs[-1] <= 600 + STALE
    assert sent(map(prior, [*range(500, 1000), 0]))[-1] == 0


@pytest.mark.parametrize("values", [{"dynamics": NO_IMU}, {"compensation": DELAYED}])
def test_what_changes_a_pose_is_repeated_five_times_a_second(values):
    assert sum(epoch >= 100 for epoch in sent(prior(epoch, **values) for epoch in range(200))) == 25


def test_a_drifting_noise_is_followed_closely():
    schedule, receiver = AdaptationSchedule(), Receiver()
    for epoch in range(200):
        noise = math.exp(5 * abs(math.sin(epoch / 30)))
        if schedule.is_due(own := prior(epoch, Dynamics(noise))):
            receiver.hear(own)
        assert 1 / NOISE_STEP**2 < receiver.at(epoch).dynamics.translation_noise / noise < NOISE_STEP**2


def test_a_prior_gets_the_newest_that_is_not_after_it_until_that_is_stale():
    receiver = Receiver()
    receiver.hear(prior(12, NO_IMU, DELAYED), prior(10, Dynamics(5.0)))
    assert [receiver.at(epoch).dynamics for epoch in (9, 11, 12, 10)] == [
        Dynamics(),
        Dynamics(5.0),
        NO_IMU,
        Dynamics(5.0),
    ]
    assert receiver.at(12 + STALE) == prior(12 + STALE, NO_IMU, DELAYED)
    assert receiver.at(13 + STALE) == prior(13 + STALE)


def test_it_is_forgotten_when_the_clock_jumps_back_and_when_the_sender_restarts():
    receiver = Receiver()
    receiver.hear(prior(100, NO_IMU))
    assert [receiver.at(epoch).dynamics for epoch in (100, 0, 100)] == [NO_IMU, Dynamics(), Dynamics()]
    receiver.hear(prior(101, NO_IMU))
    receiver.hear(*map(prior, sent([prior(120)])))
    assert receiver.at(120) == prior(120)


def test_a_simulated_link_drops_it_with_its_prior():
    receiver = Receiver()
    receiver.inbox.link_is_up = lambda sender, stamp_ns: stamp_ns != 10 * PERIOD_NS
    receiver.hear(prior(10, NO_IMU))
    assert receiver.at(11) == prior(11)


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (prior(11, Dynamics(math.nan)), Rejection.OUT_OF_RANGE),
        (prior(11, Dynamics(decided_ns=10**12)), Rejection.OUT_OF_RANGE),
        (prior(11, compensation=Compensation(scale=0.0)), Rejection.OUT_OF_RANGE),
        (prior(11)._replace(camera="cam2"), Rejection.UNKNOWN_CAMERA),
        (prior(11)._replace(fingerprint=1), Rejection.OTHER_NETWORK),
        (None, Rejection.MALFORMED),
    ],
)
def test_a_bad_one_is_counted_and_costs_neither_the_prior_nor_the_last_good_one(bad, reason):
    receiver = Receiver()
    receiver.hear(prior(10, NO_IMU))
    data = wire.encode_adaptation(bad or prior(11), "map")
    receiver.inbox.take_adaptation("cam1", 0, data if bad else data[:-4])
    assert (receiver.rejections, receiver.at(11)) == ([reason], prior(11, NO_IMU))


def test_a_camera_that_lags_passes_on_a_later_fit_in_a_form_that_is_taken():
    lagging, receiver = Estimator(NETWORK, "cam1"), Receiver()
    lagging.start(0, Belief(np.r_[0, 0, 1, 0, 0, 0, 1, np.zeros(9)], 1e-4 * np.eye(15)))
    ahead = prior(10, compensation=DELAYED._replace(fitted_ns=10 * PERIOD_NS))._replace(camera="cam2")
    assert lagging.add_prior(ahead) is None
    receiver.hear(lagging.share(PERIOD_NS))
    assert (receiver.rejections, receiver.at(0).compensation[:4]) == ([], DELAYED[:4])
