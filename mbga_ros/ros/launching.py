"""What the launch files share. It runs in `ros2 launch`'s own Python, so it needs no numba."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.substitutions import TextSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage, FindPackageShare

from mbga_ros.errors import MbgaError
from mbga_ros.io.config.parameter_files import read_parameter_file
from mbga_ros.mapping.parameters import DEFINITIONS

_PACKAGE = "mbga_ros"
_REPLAY_OUTPUT = "mbga_output"
_ARGUMENTS = {
    "params_file": "A parameter YAML, like config/mbga.yaml",
    "cloud_topics": "PointCloud2 topics, with commas between; the first is the reference",
    "scan_topics": "LaserScan topics, with commas between",
    "odom_topic": "An Odometry topic, for wheels that are not on TF",
    "output_dir": "Where the map and the trajectory are saved",
    "namespace": "The node's namespace",
    "use_sim_time": "true: follow /clock",
    "rviz": "true: open RViz",
}
_OVERRIDES = ("cloud_topics", "scan_topics", "odom_topic", "output_dir", "use_sim_time")
_CHOOSE_WHEELS = ("odom_topic", "odom_frame", "publish_tf")
# Saving a large map takes longer than the 5 s after which launch would start to kill.
_PATIENT = {"sigterm_timeout": "60", "sigkill_timeout": "60"}


def mapping(default_config: str) -> LaunchDescription:
    """The node, with a file of config/ unless `params_file` is given."""

    def start(context: LaunchContext) -> list[Node]:
        return _mapper(context, _parameters(context, default_config))

    return LaunchDescription([*_arguments(), OpaqueFunction(function=start)])


def replay() -> LaunchDescription:
    """The node and a player. Everything stops when the bag has been played and the map saved."""
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play"),
            DeclareLaunchArgument("rate", default_value="1.0", description="1 is real time"),
            *_arguments(),
            OpaqueFunction(function=_start_replay),
        ]
    )


def _arguments() -> list[DeclareLaunchArgument]:
    """Empty means unset, so that an argument overrides the YAML only when it is given."""
    return [
        DeclareLaunchArgument(name, default_value="", description=description)
        for name, description in _ARGUMENTS.items()
    ]


def _parameters(context: LaunchContext, default_config: str) -> dict[str, Any]:
    """One merged set: ROS would let a file's `mbga:` beat an argument, and miss a namespace."""
    given = context.launch_configurations
    file = given["params_file"] or _config(context, default_config)
    parameters = read_parameter_file(Path(file).expanduser())
    return parameters | {name: given[name] for name in _OVERRIDES if given[name]}


def _start_replay(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    parameters = _parameters(context, "mbga.yaml")
    wanted = _topics(parameters, "cloud_topics") + _topics(parameters, "scan_topics")
    bag = str(Path(given["bag"]).expanduser().absolute())
    arguments = [bag, f"--rate={given['rate']}", *(f"--prefer={t}" for t in wanted or ["points"])]

    # The player's Python has the bag reader, which this one may lack.
    player = ExecutableInPackage("mbga_replay", _PACKAGE).perform(context)
    known = [w for n in _CHOOSE_WHEELS if n in parameters for w in ("-p", f"{n}:={parameters[n]}")]
    listing = subprocess.run([player, *arguments, *known, "--list"], capture_output=True, text=True)
    if listing.returncode:
        raise MbgaError(listing.stderr.strip().rpartition("error: ")[2])
    sys.stderr.write(listing.stderr)
    parameters |= json.loads(listing.stdout)
    arguments += ["-p", f"odom_topic:={parameters['odom_topic']}"]
    parameters["use_sim_time"] = given["use_sim_time"] or "true"
    parameters["output_dir"] = parameters.get("output_dir") or _REPLAY_OUTPUT
    return [*_mapper(context, parameters), _ours(context, "mbga_replay", arguments=arguments)]


def _mapper(context: LaunchContext, parameters: dict[str, Any]) -> list[Node]:
    clock = {"use_sim_time": _is_true("use_sim_time", parameters.pop("use_sim_time", ""))}
    for name in ("cloud_topics", "scan_topics"):
        if name in parameters:
            parameters[name] = ",".join(_topics(parameters, name))
    # The node reads any parameter from text, which launch then cannot mistake for another type.
    texts = {
        name: ParameterValue(TextSubstitution(text=str(value)), value_type=str)
        for name, value in parameters.items()
        if name in DEFINITIONS or not isinstance(value, dict | list)
    }
    nodes = [_ours(context, "mbga_node", name="mbga", parameters=[texts | clock], **_PATIENT)]
    if _is_true("rviz", context.launch_configurations["rviz"]):
        frame = parameters.get("map_frame", "map")
        nodes.append(
            Node(
                package="rviz2",
                executable="rviz2",
                namespace=context.launch_configurations["namespace"],
                arguments=["-d", str(_config(context, "mbga.rviz")), "-f", frame],
                parameters=[clock],
            )
        )
    return nodes


def _ours(context: LaunchContext, executable: str, **options: Any) -> Node:
    """One of our executables, without which the launch has no point."""
    return Node(
        package=_PACKAGE,
        executable=executable,
        namespace=context.launch_configurations["namespace"],
        output="screen",
        on_exit=lambda event, context: None if context.is_shutdown else Shutdown(),
        **options,
    )


def _topics(parameters: dict[str, Any], name: str) -> list[str]:
    """Takes `a,b`, `[a, b]` and `["a", "b"]` alike."""
    value = parameters.get(name, "")
    if isinstance(value, str):
        value = value.translate(str.maketrans("[]'\"", "    "))
    return list(DEFINITIONS[name].parse(value))


def _is_true(name: str, text: Any) -> bool:
    word = str(text).strip().lower()
    if word not in ("", "false", "0", "no", "off", "true", "1", "yes", "on"):
        raise MbgaError(f"{name} must be true or false, not {text!r}")
    return word in ("true", "1", "yes", "on")


def _config(context: LaunchContext, name: str) -> Path:
    return Path(FindPackageShare(_PACKAGE).perform(context), "config", name)
