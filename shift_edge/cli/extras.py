"""Explains a missing optional package to the user."""

import re
import shlex
import sys

# The extra that provides each package, by import name.
_EXTRA_OF = dict.fromkeys(("PIL", "matplotlib", "pypcd4", "rosbags", "scipy", "tqdm", "yaml"), "tools")
_EXTRA_OF |= {"pymavlink": "mavlink", "pyrealsense2": "realsense", "shtab": "completion", "kiss_icp": "odometry"}
_EXTRA_OF["viser"] = "view"
_OUSTER_ADVICE = (
    "this needs ouster-sdk, from the extra shift-edge[ouster]. It pins an old rosbags, which clashes with the extra "
    "tools, so give it an environment of its own. In shift-edge's source folder, run: "
    "python3 -m venv ~/ouster-env && ~/ouster-env/bin/pip install '.[ouster]'; then use ~/ouster-env/bin/shift-edge "
    "for the feed. For a board, make the bundle with EXTRAS=ouster"
)
_ROS_ADVICE = (
    "Source your ROS first, as in `. /opt/ros/jazzy/setup.bash`, and install shift-edge for the Python of that ROS, in "
    "an environment made with `python3 -m venv --system-site-packages`"
)


def explain_missing(error: ImportError) -> str:
    """Turns an ImportError into one line, with the command that installs what is missing."""
    module = (error.name or "").partition(".")[0]
    if error.name == "shift_edge._core" and isinstance(error, ModuleNotFoundError):
        return str(error)
    if "libusb-1.0" in str(error):
        return "pyrealsense2 needs libusb; on Debian or Ubuntu, install it with: sudo apt-get install libusb-1.0-0"
    if module == "rclpy" or module.endswith(("_msgs", "_srvs", "_interfaces")):
        return f"this needs ROS 2, and {module} does not load ({error}). {_ROS_ADVICE}"
    if module == "ouster" and isinstance(error, ModuleNotFoundError):
        return _OUSTER_ADVICE
    if module not in _EXTRA_OF or not isinstance(error, ModuleNotFoundError):
        return f"the install is broken ({error}): install shift-edge again"
    extra = _EXTRA_OF[module]
    # shift-edge is not on PyPI, so the command names the extra's own packages, which works from any folder.
    command = shlex.join([sys.executable, "-m", "pip", "install", *(_packages_of(extra) or [f".[{extra}]"])])
    return f"this needs {module}, from the extra shift-edge[{extra}]; install it with: {command}"


def _packages_of(extra: str) -> list[str]:
    from importlib import metadata  # slow to import, and rarely needed

    try:
        requirements = metadata.requires("shift-edge") or []
    except metadata.PackageNotFoundError:
        return []
    return [line.partition(";")[0].strip() for line in requirements if re.search(f"extra == .{extra}.", line)]
