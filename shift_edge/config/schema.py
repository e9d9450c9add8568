"""The table of settings: each one's type, range and meaning. The values are in configs/, but for the service's."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._util import limits
from ..errors import ShiftError
from ..sensors import is_finite_number

Value = bool | int | float | str | tuple[float, ...]


@dataclass(frozen=True)
class Setting:
    """`tuple` stands for three numbers.

    A sensor may have its own value unless the scope is "map". With "kind", a value suits one kind of sensor only.
    """

    type: type
    meaning: str
    low: float = 0
    high: float = 0
    scope: Literal["map", "sensor", "kind"] = "map"
    default: Value | None = None  # for what is no part of a preset
    choices: tuple[str, ...] = ()

    @property
    def allowed(self) -> str:
        """The allowed values, in words."""
        if self.choices:
            return " or ".join(f'"{choice}"' for choice in self.choices)
        span = f"from {self.low:.10g} to {self.high:.10g}"
        words = {bool: "true or false", str: "text", int: f"a whole number {span}", tuple: f"three numbers {span}"}
        return words.get(self.type, f"a number {span}")

    def convert(self, value: Any) -> Value | None:
        """`value` as this setting's plain type, or None if it is not allowed."""
        if self.type is bool:
            return bool(value) if isinstance(value, bool | np.bool_) else None
        if self.type is str:
            fits = isinstance(value, str) and "\0" not in value and value in (self.choices or (value,))
            return str(value) if fits else None
        if self.type is tuple:
            parts = value.tolist() if isinstance(value, np.ndarray) else value
            fits = isinstance(parts, list | tuple) and len(parts) == 3 and all(map(self._in_range, parts))
            return tuple(map(float, parts)) if fits else None
        if not self._in_range(value):
            return None
        if self.type is int:
            return int(value) if value == int(value) else None
        return float(value)

    def _in_range(self, value: Any) -> bool:
        return is_finite_number(value) and bool(self.low <= value <= self.high)


def _switch(meaning: str) -> Setting:
    return Setting(bool, meaning, scope="sensor")


def _text(meaning: str) -> Setting:
    return Setting(str, meaning, default="")


SETTINGS: dict[str, Setting] = {
    "map.voxel_size": Setting(float, "The side of a voxel", 0.001, 100),
    "map.min_range": Setting(float, "Returns nearer to the sensor are no evidence", 0, 10_000, "kind"),
    "map.max_range": Setting(float, "Nothing farther from the sensor is mapped", 0.001, 10_000, "kind"),
    "map.memory_mb": Setting(int, "The arena, in MiB: all that the core uses", limits.MIN_ARENA_BYTES >> 20, 2**20),
    "map.truncation_voxels": Setting(float, "tau: the TSDF's reach on each side of a surface", 1, 8),
    "map.max_weight": Setting(float, "W_max: the cap on a voxel's weight", 1, 16_000),
    "map.track_returns": Setting(bool, "A voxel that holds a return is an obstacle until that point is seen through"),
    "map.color": Setting(bool, "Keep a colour for each voxel, from images given with the depth", default=False),
    "esdf.max_distance": Setting(float, "Distances are clamped to this", 0.001, 10_000),
    "esdf.every": Setting(int, "Refresh the field after every so many frames; 0 for only on request", 0, 10**9),
    "esdf.tolerance_voxels": Setting(float, "The field ignores a surface point's moves up to this", 0, 0.5),
    "method.classify": _switch("Label pixels flat, edge or curved"),
    "method.bundle": _switch("Cast one super-ray for each flat tile; without `classify` nothing is bundled"),
    "method.projective": _switch("Fuse distances along the ray, with no correction for incidence"),
    "method.cell_size": Setting(int, "P: a cell's side, in pixels", limits.MIN_CELL_SIZE, limits.MAX_CELL_SIZE, "kind"),
    "method.noise_factor": Setting(float, "beta, in the noise sigma(z) = max(sigma_min, beta z^2)", 0, 1, "kind"),
    "method.noise_floor": Setting(float, "sigma_min: the least noise", 0.00001, 10, "kind"),
    "method.jump_floor": Setting(float, "tau_0, in the least jump at an edge, max(tau_0, gamma z^2)", 0, 100, "kind"),
    "method.jump_factor": Setting(float, "gamma: how that jump grows with depth", 0, 1, "kind"),
    "method.connectivity_angle_deg": Setting(
        float, "theta_lidar: in a scan, a surface that grazes the ray by less is an edge", 0, 89, "kind"
    ),
    "method.max_edge_fraction": Setting(float, "epsilon_edge: a flat cell's largest share of edges", 0, 1, "kind"),
    "method.min_cell_fill": Setting(float, "A flat cell's least share of valid pixels off edges", 0, 1, "sensor"),
    "method.cell_sigmas": Setting(float, "kappa_cell: a flat cell's largest residual, in sigmas", 0, 100, "sensor"),
    "method.coplanar_sigmas": Setting(
        float, "kappa_m: how far a cell may lie off a segment's plane and join it, in sigmas", 0, 100, "sensor"
    ),
    "method.region_sigmas": Setting(float, "kappa_reg: a segment's largest residual, in sigmas", 0, 100, "sensor"),
    "method.flat_angle_deg": Setting(float, "theta_flat: the largest turn of normals in a segment", 0, 90, "sensor"),
    "method.crease_angle_deg": Setting(float, "theta_crease: a larger turn of normals is an edge", 0, 90, "sensor"),
    "method.min_segment_cells": Setting(int, "N_min: the cells that a segment needs", 1, 10**6, "kind"),
    "method.planarity_tolerance": Setting(
        float, "sigma_p: the residual at which a flat pixel's weight falls off", 0.00001, 10, "sensor"
    ),
    "method.freeze_weight": Setting(float, "W_f: the weight at which a voxel freezes", 0, 10**9, "sensor"),
    "method.skip_tolerance": Setting(float, "delta_skip: a frozen voxel skips samples this close", 0, 10, "sensor"),
    "method.weight_exponent": Setting(int, "A sample weighs 1 / range^this", 0, 2, "kind"),
    "method.clear_beyond_range": _switch("A return past the maximum range frees the space up to that range"),
    "method.no_return_is_free": _switch("A pixel with no return frees the space up to the maximum range"),
    "method.fuse_all_returns": _switch("Scans: also fuse returns outside the field of view, or that share a pixel"),
    "method.reject_strays": _switch("Depth: drop lone pixels, and those that fly between two surfaces"),
    "method.fit_along_ray": _switch("Fit a cell's plane to errors along the ray, where the noise is"),
    "method.adaptive_snap": _switch("Never snap away what stands out of a plane by more than the noise"),
    "method.fuse_along_normal": _switch("A ray updates the grid column nearest to its normal"),
    "method.tile_voxels": Setting(float, "Split a tile until its footprint is under this; 0 never", 0, 100, "sensor"),
    "method.thaw_voxels": Setting(
        float, "A sample this far off thaws its voxel and halves its weight; 0 never", 0, 100, "sensor"
    ),
    "vehicle.radius": Setting(float, "Space this near the body's track counts as seen; 0 for none", 0, 100),
    "vehicle.start_radius": Setting(float, "Space this near the body's first position counts as seen", 0, 100),
    "vehicle.max_step": Setting(float, "A longer step between frames is a jump, and was not flown", 0, 1000),
    "vehicle.mask_low": Setting(tuple, "The low corner of a box on the body whose returns are ignored", -100, 100),
    "vehicle.mask_high": Setting(tuple, "The high corner of that box; an empty box masks nothing", -100, 100),
    "service.address": _text("`ipc://DIRECTORY` or `tcp://HOST:PORT`; empty for the default"),
    "service.state_dir": _text("Where checkpoints go; empty for the default"),
    "service.secret_key_file": _text("The service's `.key_secret` file, which turns CURVE on"),
    "service.allowed_keys": _text("A directory with the public `.key` file of each client"),
    "service.checkpoint_interval_s": Setting(
        float, "The time between checkpoints; 0 for only on request and at a stop", 0, 10**6, default=30.0
    ),
    "service.restore": Setting(
        str, "When a start takes up the checkpoint", default="same_boot", choices=("same_boot", "always", "never")
    ),
    "service.pose_wait_s": Setting(float, "How long a frame with no pose waits for one", 0, 10, default=0.25),
    "service.max_pose_gap_s": Setting(float, "Poses farther apart are not interpolated", 0.001, 10, default=0.25),
    "service.field_rate_hz": Setting(float, "The rate of the `field` event; 0 for none", 0, 100, default=5.0),
    "service.field_size": Setting(
        tuple, "The sides of that event's box; zeros for 64 x 64 x 32 voxels", 0, 10_000, default=(0.0, 0.0, 0.0)
    ),
    "mavlink.port": _text("The autopilot's serial device, or `udp://HOST:PORT`; empty for no link"),
    "mavlink.baud": Setting(int, "The serial line's baud rate", 9600, 12_000_000, default=921_600),
    "mavlink.system_id": Setting(int, "The autopilot's system id; 0 for the first that is heard", 0, 255, default=0),
    "mavlink.band_below": Setting(float, "Sectors hold obstacles from this far below the body", 0, 100, default=0.5),
    "mavlink.band_above": Setting(float, "Sectors hold obstacles up to this far above the body", 0, 100, default=0.5),
    "mavlink.max_pose_age_s": Setting(float, "No sectors are sent on an older pose", 0.05, 60, default=0.5),
    "mavlink.max_frame_age_s": Setting(
        float, "No sectors are sent when the newest fused frame is older", 0.05, 60, default=1.0
    ),
    "watchdog.max_rss_mb": Setting(
        int, "The limit on resident memory, in MiB; 0 for 1.25 x `map.memory_mb` + 128", 0, 2**21, default=0
    ),
    "watchdog.max_latency_ms": Setting(
        float, "The limit on the time from a frame's arrival to the field", 0.001, 10**7, default=500.0
    ),
    "watchdog.max_silence_s": Setting(float, "A sensor is silent after this long", 0.001, 10**6, default=1.0),
}

MOUNT: dict[str, Setting] = {
    "position": Setting(tuple, "Where the sensor is on the body", -100, 100),
    "rpy_deg": Setting(tuple, "Its roll, pitch and yaw on the body; positive pitch looks down", -360, 360),
}

# What may follow "sensors.NAME.", and the setting whose place it takes for that sensor.
SENSOR_KEYS = {key.removeprefix("map."): key for key, setting in SETTINGS.items() if setting.scope != "map"}


def find_setting(key: str) -> Setting | None:
    """The table's row for a full key, `sensors.NAME.*` included."""
    name, rest = split_sensor_key(key)
    if name is None:
        return SETTINGS.get(key)
    return SETTINGS[SENSOR_KEYS[rest]] if rest in SENSOR_KEYS else MOUNT.get(rest)


def split_sensor_key(key: str) -> tuple[str | None, str]:
    """Splits "sensors.NAME.REST" into the name and the rest. Any other key has no name."""
    parts = key.split(".", 2)
    return (parts[1], parts[2]) if len(parts) == 3 and parts[0] == "sensors" and parts[1] else (None, key)


def describe_unknown(key: str) -> str:
    """A complaint that names the nearest valid key."""
    parts = key.split(".")
    name = parts[1] if len(parts) > 2 and parts[0].startswith("sens") else "NAME"
    keys = [*SETTINGS, *(f"sensors.{name}.{rest}" for rest in (*MOUNT, *SENSOR_KEYS))]
    if parts[-1] == "preset":
        return f"{key} is not a setting: a preset is named with --config, or at the top of a file"
    same_ending = [valid for valid in keys if valid.endswith(f".{parts[-1]}")]
    return f"{key} is not a setting; the nearest is {nearest(key, same_ending or keys)}"


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that is spelt most like `word`."""
    return difflib.get_close_matches(word[:200].lower(), list(choices), n=1, cutoff=0)[0]


def parse_override(text: str) -> tuple[str, Any]:
    """Splits the KEY=VALUE of --set. What is not a number, a boolean or a list is text, as is a text setting."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise ShiftError(f"a setting is given as KEY=VALUE, not {text!r}", "bad_settings")
    if len(value) >= 2 and value[0] == value[-1] and value[0] in "\"'":
        return key, value[1:-1]
    setting = find_setting(key)
    wanted = setting.type if setting else None
    if wanted is str:
        return key, value
    if wanted is tuple or (value.startswith("[") and value.endswith("]")):
        return key, [_parse_word(word.strip()) for word in value.strip("[]()").split(",") if word.strip()]
    return key, _parse_word(value)


def _parse_word(word: str) -> Value:
    if word.lower() in ("true", "false"):
        return word.lower() == "true"
    for number in (int, float):
        try:
            return number(word)
        except ValueError:
            continue
    return word
