"""shift-edge ros"""

import signal
from argparse import REMAINDER, ArgumentParser, Namespace
from contextlib import ExitStack

from ...errors import ShiftError
from ...wire.addresses import parse_address
from ..options.service import add_service_flags, connect
from ..options.settings import add_settings_flags, load_config
from ..report.output import Result


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge ros`."""
    parser.epilog = "With no --address and no service running, it starts a service of its own, with these settings."
    add_service_flags(parser)
    add_settings_flags(parser)
    parser.add_argument(
        "--ros-args", nargs=REMAINDER, default=[], help="ROS's own arguments, such as -r depth/image:=/camera/depth"
    )


def run(arguments: Namespace) -> Result:
    """Runs the ROS 2 node until a signal stops it."""
    has_settings = arguments.config is not None or arguments.set
    if has_settings and arguments.address:
        raise ShiftError("--config and --set are for the node's own service, and with --address it starts none")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    may_start = not arguments.address
    arguments.address = arguments.address or (load_config(arguments)["service.address"] if has_settings else "") or None
    from ...ros.node import Node  # here, so that --help needs no ROS

    with ExitStack() as cleanup:
        node, keeper = Node(["--ros-args", *arguments.ros_args], lambda: connect(arguments), cleanup), None
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: node.stop())
        with connect(arguments) as client:
            if may_start:
                from .. import own_service  # it loads the core, which a client does not need

                if own_service.is_needed(client):
                    keeper = own_service.OwnService(arguments, parse_address(client.address), node.notices.note)
                    cleanup.callback(keeper.close)
            if keeper is None:
                unused = ", so --config and --set are ignored" if has_settings else ""
                node.notices.note(f"this node is a client of the service at {client.address}{unused}")
        counts = node.run(keeper)
    return Result(counts, [f"Received {counts['frames']:,} frames, of which {counts['frames_fused']:,} were fused."])
