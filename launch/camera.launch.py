"""One camera's estimator, on that camera's own computer."""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from quat_ici_ros.core.errors import InputError
from quat_ici_ros.files.network.reader import read_swarm
from quat_ici_ros.nodes.launching import as_action, declare_flag, flag, path
from quat_ici_ros.nodes.processes import ONE_BLAS_THREAD, estimator_process, require_filming


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("network", description="The network file."),
            DeclareLaunchArgument("camera", description="This camera's name in the network file."),
            DeclareLaunchArgument("namespace", default_value="", description="The namespace of the whole network."),
            declare_flag("use_sim_time", "Follow /clock, as when a bag is played."),
            OpaqueFunction(function=start),
        ]
    )


def start(context: LaunchContext) -> list[Action]:
    arguments = context.launch_configurations
    network, camera = path(context, "network"), arguments["camera"]
    # The node checks this too, but `ros2 launch` ends with status 0 when a node fails.
    swarm = read_swarm(network)
    cameras = swarm.cameras
    if camera not in cameras:
        raise InputError(f"{network} has no camera {camera!r}: choose one of {', '.join(cameras)}")
    if camera in swarm.filming:
        require_filming(swarm.changed(cameras={camera: cameras[camera]}), network, None)
    process = estimator_process(network, [camera], use_sim_time=flag(context, "use_sim_time"))
    return [as_action(process, ONE_BLAS_THREAD, namespace=arguments["namespace"] or None)]
