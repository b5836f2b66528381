"""The simulator and one estimator per camera: the processes of `quat-ici sim`, and rviz if asked for."""

import os

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from quat_ici_ros.files.locations import config_dir
from quat_ici_ros.files.network.reader import read_swarm
from quat_ici_ros.nodes.launching import as_action, declare_flag, end_all, flag, number, path, require_executable
from quat_ici_ros.nodes.processes import PARENT_VARIABLE, SEEDS, simulation_environment, simulation_processes
from quat_ici_ros.nodes.simulator.flight import default_network


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("network", default_value="", description="The network file. Empty: a packaged one."),
            declare_flag("swarm", "With no network file, fly four drones whose lights carry no labels."),
            declare_flag("images", "Publish camera images, in which each estimator finds the target itself."),
            DeclareLaunchArgument(
                "link_rate", default_value="1.0", description="How likely a link is to be up in an epoch, 0 to 1."
            ),
            DeclareLaunchArgument(
                "rule", default_value="", choices=["", "ici", "ici_batch", "ci"], description="Empty: the network's."
            ),
            DeclareLaunchArgument("seed", default_value="0", description="Seeds the flight, its noise and the links."),
            declare_flag("rviz", "Also start the visualiser and rviz2."),
            OpaqueFunction(function=start),
        ]
    )


def start(context: LaunchContext) -> list[Action]:
    arguments = context.launch_configurations
    rviz, images = flag(context, "rviz"), flag(context, "images")
    network = path(context, "network") or default_network(flag(context, "swarm"), images)
    simulator, *others = simulation_processes(
        network,
        link_rate=number(context, "link_rate", 0.0, 1.0),
        rule=arguments["rule"] or None,
        seed=number(context, "seed", *SEEDS),
        visualiser=rviz,
        images=images,
    )
    environment = simulation_environment() | {PARENT_VARIABLE: str(os.getpid())}  # they end with this process
    # An estimator may be killed to see the others carry on, but nothing goes on without the simulator.
    actions = [as_action(simulator, environment, on_exit=end_all)]
    actions += [as_action(process, environment) for process in others]
    if rviz:
        require_executable("rviz2", "rviz2")
        view = ["-d", str(config_dir() / "network.rviz"), "-f", read_swarm(network).world_frame]
        actions.append(Node(package="rviz2", executable="rviz2", arguments=view, additional_env=environment))
    return actions
