"""--config and --set."""

from argparse import ArgumentParser, Namespace

from ...config import PRESETS, Config, parse_override


def add_settings_flags(parser: ArgumentParser) -> None:
    """Adds --config and --set."""
    group = parser.add_argument_group("settings")
    group.add_argument("--config", metavar="NAME_OR_FILE", help=f"a TOML file, or a preset: {', '.join(PRESETS)}")
    group.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting, as in map.voxel_size=0.05"
    )


def load_config(arguments: Namespace, default_preset: str = "rgbd") -> Config:
    """Loads --config, or else the default preset, and applies each --set."""
    source = default_preset if arguments.config is None else arguments.config
    return Config.load(source, dict(map(parse_override, arguments.set)))
