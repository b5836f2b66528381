"""Estimators and the simulator as real processes on real DDS."""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from support.ros import Ros, require_ros

require_ros()
# ruff: noqa: E402

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import DescribeParameters, ListParameters, SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from rosgraph_msgs.msg import Clock

from quat_ici_ros import msg
from quat_ici_ros.core.network import DetectionSource
from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_network
from quat_ici_ros.nodes.executors import NO_EVENTS_VARIABLE
from quat_ici_ros.nodes.processes import Process, estimator_process, simulation_processes
from quat_ici_ros.nodes.transport import topics, wire
from quat_ici_ros.simulation.layouts import DRONE, ring
from support.live import Watch, call, write_flight

CAMERAS = ["cam0", "cam1", "cam2"]
PERIOD_NS = 50_000_000
pytestmark = pytest.mark.light


def with_parameters(process, **parameters):
    return replace(process, parameters={**process.parameters, **parameters})


@pytest.fixture(scope="class")
def lab(tmp_path_factory):
    network = write_flight(tmp_path_factory.mktemp("a lab: with [odd] 'names'"))
    with Ros() as ros:
        watch = Watch(ros, CAMERAS, "/lab")
        simulator, pair, single = simulation_processes(network, per_process=2)
        ros.start(simulator, "-r", "__ns:=/lab")
        ros.start(with_parameters(pair, imu_wait=1), "-r", "__ns:=/lab", environment={NO_EVENTS_VARIABLE: "1"})
        ros.start(with_parameters(single, pose_rate_hz=100), "-r", "__ns:=/lab", "-r", "cam2/pose:=moved")
        watch.poses(40)
        yield ros, watch


class TestANetworkInANamespace:
    """cam0 and cam1 share a process; cam2's pose is remapped."""

    def test_odometry_follows_the_truth_with_its_twist_in_the_body(self, lab):
        _, watch = lab
        # A stalled simulator is a silent IMU, which leaves the angular rate unknown: no one stall may fill the window.
        for messages in watch.poses(60).values():
            assert np.median(watch.errors(messages)) < 0.02
            assert np.median(watch.errors(messages, "twist", slice(0, 3))) < 0.1
            assert np.median(watch.errors(messages, "twist", slice(3, 6))) < 0.1
            assert np.linalg.eigvalsh([messages[-1].pose_covariance, messages[-1].twist_covariance]).min() > 0

    def test_poses_come_once_an_epoch_or_at_the_rate_asked_for(self, lab):
        steps = {name: np.diff([m.stamp_ns for m in messages]) for name, messages in lab[1].poses(40).items()}
        assert min(step.min() for step in steps.values()) > 0
        assert np.median(steps["cam0"]) == pytest.approx(PERIOD_NS, rel=0.25)
        assert np.median(steps["cam2"]) == 10_000_000

    def test_ordinary_subscribers_read_the_topics(self, lab):
        ros, _ = lab
        kept = [
            ros.collect(PoseWithCovarianceStamped, "/lab/moved"),
            ros.collect(Odometry, "/lab/cam1/epoch_odometry"),
            ros.collect(msg.Prior, "/lab/cam0/prior", topics.PRIOR_QOS),
        ]
        ros.wait_for(lambda: all(kept), "a message of each kind")
        pose, epoch, prior = (messages[0] for messages in kept)
        assert {message.header.frame_id for message in (pose, epoch, prior)} == {"map"}
        assert epoch.child_frame_id == "cam1/drone"
        assert epoch.header.stamp.nanosec % PERIOD_NS == prior.header.stamp.nanosec % PERIOD_NS == 0
        assert (prior.camera, len(prior.mean), len(prior.covariance_factor)) == ("cam0", 16, 120)

    def test_the_qos_is_the_contracts(self, lab):
        node = lab[0].node

        def offered(endpoints):
            ours = [end.qos_profile for end in endpoints if end.node_name != "test"]
            return {(qos.reliability, qos.durability) for qos in ours}

        best_effort, reliable = (
            {(kind, DurabilityPolicy.VOLATILE)} for kind in (ReliabilityPolicy.BEST_EFFORT, ReliabilityPolicy.RELIABLE)
        )
        for topic in ("drone/imu", "cam0/detections", "cam0/prior"):
            assert offered(node.get_subscriptions_info_by_topic(f"/lab/{topic}")) == best_effort
        assert offered(node.get_publishers_info_by_topic("/lab/cam0/prior")) == best_effort
        for topic in ("cam0/pose", "cam0/odometry", "drone/ground_truth"):
            assert offered(node.get_publishers_info_by_topic(f"/lab/{topic}")) == reliable

    @pytest.mark.parametrize("node", ["simulator", "cam0_estimator", "cam1_estimator"])
    def test_parameters_are_described_and_documented(self, lab, node):
        ros, _ = lab
        names = call(ros, ListParameters, f"/lab/{node}/list_parameters").result.names
        ours = [name for name in names if not name.startswith(("use_sim_time", "start_type_", "qos_overrides"))]
        descriptors = call(ros, DescribeParameters, f"/lab/{node}/describe_parameters", names=ours).descriptors
        page = (Path(__file__).parents[3] / "docs" / "topics.md").read_text()
        assert len(descriptors) > 5
        assert [item.name for item in descriptors if not item.description or f"`{item.name}`" not in page] == []

    def test_a_healthy_node_reports_its_rates(self, lab):
        def is_steady(health):  # not while it catches up after a stall
            on_time = (health.imu_hz, health.epochs_hz) == pytest.approx((200, 20), rel=0.25)
            return on_time and min(health.link_rates.values()) > 0.9 and not health.problems

        health = lab[1].report("cam1", is_steady, "steady rates")
        assert health.connected
        assert 0 < health.position_sigma_m < 0.05
        assert 0.5 < health.status.sources["cam1"].reprojection_px < 2

    def test_the_link_rate_changes_while_running(self, lab):
        ros, watch = lab

        def set_rate(value):
            parameters = [Parameter("link_rate", value=value).to_parameter_msg()]
            return call(ros, SetParameters, "/lab/simulator/set_parameters", parameters=parameters).results[0]

        assert "from 0 to 1" in set_rate(1.5).reason
        assert set_rate(0).successful
        assert "no priors arrive" in watch.problem("cam0", "no neighbour heard")
        assert set_rate(1.0).successful
        watch.report("cam0", lambda health: health.neighbours_heard == 2)

    def test_a_second_simulator_gives_way(self, lab):
        ros, watch = lab
        second = ros.start(Process("simulator", "second", {}), "-r", "__ns:=/lab")
        assert second.wait() == 2
        assert "another simulation is running" in second.output
        watch.report("cam0", lambda health: health.neighbours_heard == 2)

    def test_ctrl_c_ends_each_process_quietly(self, lab):
        for child in lab[0].children[:3]:
            assert child.interrupt() == 0
            assert "Traceback" not in child.output
        assert "found the target" in lab[0].children[2].output


def test_a_killed_estimator_stalls_nobody_and_tracks_again_on_hearing_a_neighbour(ros, tmp_path):
    watch = Watch(ros, CAMERAS)
    simulator, *estimators = simulation_processes(write_flight(tmp_path))
    children = [ros.start(process) for process in (simulator, *estimators)]
    closed = {name: ros.collect(Odometry, topics.epoch_odometry(name), raw=True) for name in CAMERAS[:2]}
    watch.poses(20)
    children[-1].kill()
    watch.report("cam0", lambda health: health.link_rates["cam2"] < 0.7)
    watch.reports["cam2"].clear()

    ros.start(estimators[-1], "-r", "cam2/detections:=nothing")  # so only a neighbour can start it
    assert np.median(watch.errors(watch.poses(20, ["cam2"])["cam2"])) < 0.03
    watch.tracking("cam2")
    untracked = [health.status for health in watch.reports["cam2"] if health.position_sigma_m is None]
    assert all(source.priors <= 20 for status in untracked for source in status.sources.values())
    for messages in closed.values():
        assert set(np.diff([wire.decode_odometry(data).stamp_ns for data in messages])) == {PERIOD_NS}


@pytest.mark.parametrize("sim_time", [False, True])
def test_a_looping_clock_resets_the_track_and_it_starts_again(ros, tmp_path, sim_time):
    watch = Watch(ros, CAMERAS)
    network = write_flight(tmp_path, duration_s=3, start_ns=10**12)
    simulator, estimators = simulation_processes(network, recording=tmp_path, per_process=3)
    ros.start(with_parameters(simulator, loop=True, publish_clock=sim_time))
    child = ros.start(with_parameters(estimators, use_sim_time=sim_time))
    watch.report("cam0", lambda health: health.status.resets >= 1, "a reset")

    def laps():
        stamps = [message.stamp_ns for message in watch.odometry["cam0"]]
        return np.split(np.arange(len(stamps)), np.flatnonzero(np.diff(stamps) < 0) + 1)

    ros.wait_for(lambda: len(laps()) > 2, "a whole second lap")
    watch.truth = sorted({message.stamp_ns: message for message in watch.truth}.values(), key=lambda m: m.stamp_ns)
    lap = [watch.odometry["cam0"][index] for index in laps()[1]]
    errors = watch.errors([message for message in lap if message.stamp_ns <= watch.truth[-1].stamp_ns])
    assert lap[-1].stamp_ns - lap[0].stamp_ns > 10**9
    assert np.median(errors) < 0.03
    assert "the clock jumped" in child.output


def test_simulated_time_that_stands_still_stops_the_epochs(ros, tmp_path):
    watch = Watch(ros, ["cam0"])
    ros.start(estimator_process(write_flight(tmp_path), ["cam0"], use_sim_time=True))
    watch.problem("cam0", "no publisher on /clock")
    clock = ros.node.create_publisher(Clock, "/clock", 1)
    detections = ros.node.create_publisher(msg.Detections, "cam0/detections", 10)
    ros.wait_for(lambda: clock.get_subscription_count() and detections.get_subscription_count())
    now = Clock()

    def step():
        now.clock.sec, now.clock.nanosec = divmod(now.clock.sec * 10**9 + now.clock.nanosec + 10**7, 10**9)
        clock.publish(now)
        image = msg.Detections()
        image.header.stamp = now.clock
        detections.publish(image)
        return watch.reports["cam0"][-1].status.epochs > 5

    ros.wait_for(step, "epochs to pass")
    watch.report("cam0")
    assert watch.report("cam0").status.epochs == watch.report("cam0").status.epochs


def test_a_target_with_no_imu_a_lens_from_a_topic_and_another_detector(ros, tmp_path):
    network = ring(3, target=replace(DRONE, motion="constant_velocity", imu=None, acceleration_noise_density=2.0))
    source = DetectionSource("point", topic="blobs")  # in a simulation the simulator stands in for the detector
    remote = replace(network.cameras["cam1"], detections=source)
    path = write_flight(tmp_path, replace(network, cameras={**network.cameras, "cam1": remote}))
    path.write_text(path.read_text().replace("calibration: lenses/cam1.yaml", "camera_info_topic: cam1/camera_info"))
    assert read_network(path).cameras["cam1"].lens is None
    watch = Watch(ros, CAMERAS)
    for process in simulation_processes(path, per_process=3):
        ros.start(process)
    watch.report("cam0", lambda health: (source := health.status.sources.get("cam1")) and source.rays_used > 50)
    for messages in watch.poses(20).values():
        assert np.median(watch.errors(messages)) < 0.05


def test_cameras_on_robots(ros):
    path = config_dir() / "moving_cameras.yaml"
    network = read_network(path)
    moving = [name for name, camera in network.cameras.items() if camera.robot]
    watch = Watch(ros, moving[:1], target=network.target.name)
    for process in simulation_processes(path, per_process=2):
        ros.start(process)

    def uses_them(health):
        return sum(source.rays_used for name, source in health.status.sources.items() if name in moving) > 200

    watch.report(moving[0], uses_them, "rays from moving cameras")
    assert np.median(watch.errors(watch.poses(20)[moving[0]])) < 0.05


@pytest.mark.parametrize(
    ("executable", "parameters", "words"),
    [
        ("estimator", {"network": ""}, "network is not set"),
        ("estimator", {"camera": "cam9"}, "has no camera 'cam9': set camera to one of cam0, cam1, cam2"),
        ("estimator", {"rule": "central"}, "cannot run the rule 'central'"),
        ("estimator", {"other_cameras": ["cam0"]}, "name a camera twice"),
        ("estimator", {"neighbour_wait": "soon"}, "neighbour_wait is 'soon': give a number from 0 to 0.9"),
        ("simulator", {"link_rate": 2}, "link_rate is 2.0: give a number from 0 to 1"),
        ("simulator", {"network": "/nowhere/network.yaml"}, "/nowhere/network.yaml"),
    ],
)
def test_a_bad_parameter_is_named(ros, tmp_path, executable, parameters, words):
    child = ros.start(
        Process(executable, "node", {"network": str(write_flight(tmp_path)), "camera": "cam0", **parameters})
    )
    assert child.wait() == 2
    assert words in child.output
    assert "Traceback" not in child.output


def test_ctrl_c_while_importing_leaves_no_traceback(ros, tmp_path):
    process = estimator_process(write_flight(tmp_path), ["cam0"])
    child = ros.start(process, environment={"PYTHONPROFILEIMPORTTIME": "1"})
    while "numpy" not in child.output:
        assert child.running
        time.sleep(0.001)
    assert child.interrupt() == 0
    assert "Traceback" not in child.output


def test_it_runs_where_rclpy_has_no_events_executor(ros, tmp_path):
    watch = Watch(ros, CAMERAS)
    for process in simulation_processes(write_flight(tmp_path), per_process=3):
        hiding = "import sys; sys.modules['rclpy.experimental'] = None"
        script = f"{hiding}; from quat_ici_ros.nodes.{process.executable} import main; sys.exit(main())"
        ros.start([sys.executable, "-c", script, *process.ros_arguments()])
    watch.poses(20)
    assert np.median(watch.errors(watch.poses(20)["cam2"])) < 0.02
    assert [child.interrupt() for child in ros.children] == [0, 0]
