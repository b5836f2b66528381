from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.evaluation.bound import LinearModel, causal_variances, linearise, vector_clocks
from quat_ici_ros.evaluation.study.plan import Plan, standard_scene
from quat_ici_ros.simulation.layouts import ring
from quat_ici_ros.simulation.links import Links
from quat_ici_ros.simulation.scene import Scene

EPOCHS = 25


def random_model(cameras, size=4):
    random = np.random.default_rng(0)
    roots, rays = random.normal(size=(EPOCHS, size, size)), random.normal(size=(EPOCHS, cameras, size, 1))
    transitions = np.eye(size) + 0.1 * random.normal(size=(EPOCHS, size, size))
    return LinearModel(transitions, 0.1 * roots @ roots.transpose(0, 2, 1), rays @ rays.transpose(0, 1, 3, 2))


def kalman(model, rays, epochs):
    """A plain information filter on a set of (epoch, camera)."""
    covariance = np.eye(model.noises.shape[1])
    for epoch in range(epochs):
        prior = model.transitions[epoch] @ covariance @ model.transitions[epoch].T + model.noises[epoch]
        covariance = np.linalg.inv(
            np.linalg.inv(prior) + sum(model.information[ray] for ray in rays if ray[0] == epoch)
        )
    return np.diag(covariance)


def bound(model, network, rate):
    return causal_variances(model, np.eye(4), vector_clocks(network, Links(rate, 3).is_up, range(EPOCHS)))


def test_a_ray_moves_one_hop_in_its_own_epoch_and_one_in_each_after():
    def down_the_line(sender, receiver, epoch):
        return int(receiver[3:]) == int(sender[3:]) + 1

    clocks = list(vector_clocks(ring(4), down_the_line, range(7, 11)))
    assert [clock[:, 0].tolist() for clock in clocks] == [[1, 1, 0, 0], [2, 2, 1, 0], [3, 3, 2, 1], [4, 4, 3, 2]]
    assert clocks[-1][0].tolist() == [4, 0, 0, 0]


@pytest.mark.parametrize("rate", [0.0, 0.15, 0.6])
def test_the_bound_equals_a_filter_on_flooded_sets_of_rays(rate):
    network, model, links = ring(5, neighbours=2), random_model(5), Links(rate, 3)
    variances = bound(model, network, rate)
    known = {name: set() for name in network.cameras}
    for epoch in range(EPOCHS):
        sent = {name: known[name] | {(epoch, index)} for index, name in enumerate(known)}
        for index, (name, camera) in enumerate(network.cameras.items()):
            heard = [sent[sender] for sender in camera.neighbours if links.is_up(sender, name, epoch)]
            known[name] = sent[name].union(*heard)
            np.testing.assert_allclose(variances[epoch, index], kalman(model, known[name], epoch + 1), rtol=1e-9)


def test_the_bound_falls_with_the_link_rate_to_the_central_filters():
    model = random_model(5)
    bounds = np.array([bound(model, ring(5), rate) for rate in (0.0, 0.1, 0.4, 1.0)])
    assert np.all(np.diff(bounds, axis=0) < 1e-12)
    assert np.all(np.diff(bounds.mean(axis=(1, 2, 3))) < -0.01)
    everything = [(epoch, camera) for epoch in range(EPOCHS) for camera in range(5)]
    np.testing.assert_allclose(bounds[-1, -1], np.tile(kalman(model, everything, EPOCHS), (5, 1)), rtol=1e-9)


def test_a_hovering_imus_errors_grow_as_in_closed_form():
    network, paths = standard_scene()
    scene = Scene(network, settings=Plan(network, {"a": replace(paths["a"], waves=())}).settings("a"))
    model = linearise(scene, replace(scene.next(2)[0], detections={}), 20)
    variances = causal_variances(model, np.zeros((9, 9)), vector_clocks(network, Links(1.0, 0).is_up, range(20)))[-1, 0]
    gyroscope, accelerometer, t = 0.03**2, 0.02**2, 2.0
    tilted = np.array([1, 1, 0]) * 9.81**2 * gyroscope
    expected = [
        accelerometer * t**3 / 3 + tilted * t**5 / 20,
        [gyroscope * t] * 3,
        accelerometer * t + tilted * t**3 / 3,
    ]
    np.testing.assert_allclose(variances, np.concatenate(expected), rtol=1e-3)
