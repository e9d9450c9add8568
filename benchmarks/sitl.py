"""Flies an autopilot's own simulator through the service, and judges each scenario. See docs/design/sitl.md."""

import argparse
import os
import signal
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a process with threads cannot leave its namespace; set before NumPy loads

from support.report import Report
from support.sitl.autopilots import recognize
from support.sitl.flight import Setup
from support.sitl.namespace import keep_only_loopback
from support.sitl.scenarios import SCENARIOS, applies, despite_hangs, tune
from support.sitl.simulator import SimulatorError

from shift_edge import ShiftError

CONFIG = Path(__file__).parents[1] / "configs" / "quadcopter-outdoor.toml"


def pair(text):
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return key, value


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("autopilot", type=Path, help="the simulator's binary: arducopter or px4")
    parser.add_argument("--config", type=Path, default=CONFIG, help=f"default: configs/{CONFIG.name}")
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, metavar="NAME", help=", ".join(SCENARIOS))
    parser.add_argument("--runs", type=int, help="of each scenario that repeats; by default 20 approaches, and so on")
    parser.add_argument("--set", type=pair, action="append", default=[], metavar="KEY=VALUE", help="of the service")
    parser.add_argument(
        "--parameter", type=pair, action="append", default=[], metavar="NAME=VALUE", help="of the autopilot"
    )
    parser.add_argument("--as-given", action="store_true", help="do not follow preflight's advice first")
    parser.add_argument("--speed", type=float, default=4, help="the simulator's, while it is not held")
    parser.add_argument("--verbose", action="store_true", help="print the flight twice a second, and the logs")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()
    try:
        if not 0 < arguments.speed <= 20 or (arguments.runs is not None and arguments.runs < 1):
            raise ValueError("--speed must be above 0 and at most 20, and --runs at least 1")
        parameters = {name: float(value) for name, value in arguments.parameter}
        autopilot, config = recognize(arguments.autopilot.resolve()), arguments.config.resolve()
        setup = Setup(autopilot, config, dict(arguments.set), parameters, arguments.speed, arguments.verbose)
        if len(setup.config.sensor_names) != 1:
            raise ValueError("the configuration must name exactly one sensor")
        keep_only_loopback()
    except (ValueError, ShiftError) as error:
        parser.error(str(error))
    except OSError as error:
        parser.error(f"cannot make a network namespace, and the simulators are not safe to run without: {error}")
    return arguments, setup


def main():
    arguments, setup = parse()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no stopped simulator is left behind
    report = Report()
    try:
        if not arguments.as_given:
            report.section("preflight: its advice is followed, from the firmware's defaults")
            setup = despite_hangs(partial(tune, setup, report))
    except SimulatorError as error:
        raise SystemExit(str(error)) from None
    for name in arguments.only or SCENARIOS:
        if applies(name, setup):
            report.section(f"{name}: {SCENARIOS[name].__doc__}")
            try:
                despite_hangs(partial(SCENARIOS[name], setup, report, arguments.runs))
            except SimulatorError as error:
                print(f"  {error}")
                report.add("it was flown to the end", 0, at_least=1)
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
