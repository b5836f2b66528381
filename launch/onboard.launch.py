"""The vehicle's node, on its own computer or any other."""

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from quat_ici_ros.nodes.launching import as_action, declare_flag, end_all, flag, number, path
from quat_ici_ros.nodes.processes import ONE_BLAS_THREAD, onboard_process

AUTOPILOTS = ["", "mavros", "px4", "crazyswarm2"]
TEXTS = ("target", "autopilot", "autopilot_namespace", "child_frame", "px4_frame")


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("network", description="The network file."),
            DeclareLaunchArgument("target", default_value="", description="The vehicle. Empty: every named target."),
            DeclareLaunchArgument("autopilot", default_value="", choices=AUTOPILOTS, description="Empty: none."),
            DeclareLaunchArgument("autopilot_namespace", default_value="", description="Empty: its default."),
            DeclareLaunchArgument("px4_frame", default_value="frd", choices=["frd", "ned"], description="PX4's world."),
            DeclareLaunchArgument("rate_hz", default_value="0", description="0: 50, or what the autopilot wants."),
            DeclareLaunchArgument("max_sigma", default_value="0", description="Metres. 0: the autopilot's default."),
            DeclareLaunchArgument("child_frame", default_value="", description="Empty: base_link."),
            DeclareLaunchArgument("namespace", default_value="", description="The namespace of the whole network."),
            declare_flag("tf", "Also broadcast the pose on /tf."),
            declare_flag("use_sim_time", "Follow /clock, as when a bag is played."),
            OpaqueFunction(function=start),
        ]
    )


def start(context: LaunchContext) -> list[Action]:
    arguments, network = context.launch_configurations, path(context, "network")
    process = onboard_process(
        network,
        **{name: arguments[name] for name in TEXTS if arguments[name]},
        **{name: number(context, name, 0.0, 1000.0) for name in ("rate_hz", "max_sigma")},
        **{name: flag(context, name) for name in ("tf", "use_sim_time")},
    )
    return [as_action(process, ONE_BLAS_THREAD, namespace=arguments["namespace"] or None, on_exit=end_all)]
