"""The type, range and meaning of every setting. The presets in configs/ have the defaults that are not here."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._util import limits
from ..errors import ShiftError
from ..sensors import MAX_NAME_LENGTH, is_finite_number

Value = bool | int | float | str | tuple[float, ...] | tuple[str, ...]


@dataclass(frozen=True)
class Setting:
    """The definition of one setting.

    Attributes:
        type: bool, int, float, str, tuple for three numbers, or list for names.
        meaning: The description in the manual.
        low: The minimum of a number.
        high: The maximum of a number.
        scope: "map" for one value per map. "sensor" if each sensor may have its own. "kind" is like "sensor", but a
            value suits only one kind of sensor.
        default: The default, for a setting that the presets do not have.
        choices: The allowed values of a text setting, if they are limited.
    """

    type: type
    meaning: str
    low: float = 0
    high: float = 0
    scope: Literal["map", "sensor", "kind"] = "map"
    default: Value | None = None
    choices: tuple[str, ...] = ()

    @property
    def allowed(self) -> str:
        """The allowed values, in words."""
        if self.choices:
            return " or ".join(f'"{choice}"' for choice in self.choices)
        span = f"from {self.low:.10g} to {self.high:.10g}"
        words = {bool: "true or false", str: "text", int: f"a whole number {span}", tuple: f"three numbers {span}"}
        words[list] = f"a list of names of up to {MAX_NAME_LENGTH} characters"
        return words.get(self.type, f"a number {span}")

    def convert(self, value: Any) -> Value | None:
        """Returns `value` as this setting's plain Python type, or None if it is not allowed."""
        if self.type is bool:
            return bool(value) if isinstance(value, bool | np.bool_) else None
        if self.type is str:
            fits = isinstance(value, str) and "\0" not in value and value in (self.choices or (value,))
            return str(value) if fits else None
        if self.type is list:
            names = [value] if isinstance(value, str) else value
            return tuple(map(str, names)) if isinstance(names, list | tuple) and all(map(_is_name, names)) else None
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


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and len(value) <= MAX_NAME_LENGTH


def _switch(meaning: str) -> Setting:
    return Setting(bool, meaning, scope="sensor")


def _text(meaning: str) -> Setting:
    return Setting(str, meaning, default="")


SETTINGS: dict[str, Setting] = {
    "map.voxel_size": Setting(float, "The side of a voxel, in metres", 0.001, 100),
    "map.min_range": Setting(float, "Returns nearer to the sensor are ignored, in metres", 0, 10_000, "kind"),
    "map.max_range": Setting(float, "Nothing farther from the sensor is mapped, in metres", 0.001, 10_000, "kind"),
    "map.memory_mb": Setting(
        int, "The core's whole memory budget (the arena), in MiB", limits.MIN_ARENA_BYTES >> 20, 2**20
    ),
    "map.truncation_voxels": Setting(float, "tau: the TSDF's truncation distance, in voxels", 1, 8),
    "map.max_weight": Setting(float, "W_max: a voxel's maximum weight", 1, 16_000),
    "map.track_returns": Setting(
        bool, "The occupancy layer: a voxel with a return is an obstacle until rays pass through that point"
    ),
    "map.color": Setting(bool, "Keep a colour for each voxel, from images given with the depth", default=False),
    "esdf.max_distance": Setting(float, "The ESDF's distances are clamped to this, in metres", 0.001, 10_000),
    "esdf.every": Setting(int, "The number of frames per ESDF update; 0 to update only on request", 0, 10**9),
    "esdf.tolerance_voxels": Setting(
        float, "The ESDF ignores a surface point's movement up to this, in voxels", 0, 0.5
    ),
    "method.classify": _switch("Classify pixels as flat, edge or curved"),
    "method.bundle": _switch("Cast one super-ray per flat tile; needs `classify`"),
    "method.projective": _switch("Fuse distances along the ray, with no correction for the angle of incidence"),
    "method.cell_size": Setting(int, "P: a cell's side, in pixels", limits.MIN_CELL_SIZE, limits.MAX_CELL_SIZE, "kind"),
    "method.noise_factor": Setting(float, "beta, in the noise sigma(z) = max(sigma_min, beta z^2)", 0, 1, "kind"),
    "method.noise_floor": Setting(float, "sigma_min: the minimum noise, in metres", 0.00001, 10, "kind"),
    "method.jump_floor": Setting(
        float, "tau_0, in the minimum depth jump at an edge, max(tau_0, gamma z^2)", 0, 100, "kind"
    ),
    "method.jump_factor": Setting(float, "gamma: how that jump grows with depth", 0, 1, "kind"),
    "method.connectivity_angle_deg": Setting(
        float, "theta_lidar: in a scan, a surface at a smaller angle to the ray is an edge", 0, 89, "kind"
    ),
    "method.max_edge_fraction": Setting(
        float, "epsilon_edge: the maximum fraction of edge pixels in a flat cell", 0, 1, "kind"
    ),
    "method.min_cell_fill": Setting(
        float, "The minimum fraction of valid, non-edge pixels in a flat cell", 0, 1, "sensor"
    ),
    "method.cell_sigmas": Setting(float, "kappa_cell: a flat cell's maximum residual, in sigmas", 0, 100, "sensor"),
    "method.coplanar_sigmas": Setting(
        float, "kappa_m: a cell joins a segment only within this distance of its plane, in sigmas", 0, 100, "sensor"
    ),
    "method.region_sigmas": Setting(float, "kappa_reg: a segment's maximum residual, in sigmas", 0, 100, "sensor"),
    "method.flat_angle_deg": Setting(
        float, "theta_flat: the maximum angle between normals in a segment", 0, 90, "sensor"
    ),
    "method.crease_angle_deg": Setting(
        float, "theta_crease: a larger angle between normals is an edge", 0, 90, "sensor"
    ),
    "method.min_segment_cells": Setting(int, "N_min: the minimum number of cells in a segment", 1, 10**6, "kind"),
    "method.planarity_tolerance": Setting(
        float, "sigma_p: the residual at which a flat pixel's weight falls off", 0.00001, 10, "sensor"
    ),
    "method.freeze_weight": Setting(float, "W_f: the weight at which a voxel freezes", 0, 10**9, "sensor"),
    "method.skip_tolerance": Setting(
        float, "delta_skip: a frozen voxel skips samples this close to its value, in metres", 0, 10, "sensor"
    ),
    "method.weight_exponent": Setting(int, "n, in a sample's weight 1 / range^n", 0, 2, "kind"),
    "method.clear_beyond_range": _switch("A return beyond the maximum range marks the space up to that range as free"),
    "method.no_return_is_free": _switch("Open sky, a wide region with no return, is free up to the maximum range"),
    "method.fuse_all_returns": _switch("Scans: also fuse returns outside the field of view, or that share a pixel"),
    "method.reject_strays": _switch("Depth: reject outliers (isolated pixels, and flying pixels between two surfaces)"),
    "method.fit_along_ray": _switch(
        "Fit a cell's plane by its errors along the ray, which is the direction of the noise"
    ),
    "method.adaptive_snap": _switch("Do not snap a point to a plane if its residual is larger than the noise"),
    "method.fuse_along_normal": _switch("A ray updates the grid column nearest to its normal"),
    "method.tile_voxels": Setting(
        float, "Split a tile until its footprint is under this many voxels; 0 for never", 0, 100, "sensor"
    ),
    "method.thaw_voxels": Setting(
        float, "A residual of this many voxels unfreezes a voxel and halves its weight; 0 for never", 0, 100, "sensor"
    ),
    "vehicle.radius": Setting(
        float, "Space within this many metres of the body's track is assumed free; 0 for none", 0, 100
    ),
    "vehicle.start_radius": Setting(
        float, "Space within this many metres beside and above the body's first position is assumed free", 0, 100
    ),
    "vehicle.max_step": Setting(
        float, "A longer step between frames, in metres, is always a pose jump and is not assumed free", 0, 1000
    ),
    "vehicle.mask_low": Setting(
        tuple, "The minimum corner of a box in the body frame whose returns are ignored", -100, 100
    ),
    "vehicle.mask_high": Setting(tuple, "The maximum corner of that box; an empty box masks nothing", -100, 100),
    "service.address": _text("`ipc://DIRECTORY` or `tcp://HOST:PORT`; empty for the default"),
    "service.state_dir": _text("The directory for checkpoints; empty for the default"),
    "service.secret_key_file": _text("The service's `.key_secret` file, which turns CURVE on"),
    "service.allowed_keys": _text(
        "A directory with the public `.key` file of each client. Those in its folder `read-only` cannot change the map"
    ),
    "service.checkpoint_interval_s": Setting(
        float, "The time between checkpoints; 0 to save only on request and at shutdown", 0, 10**6, default=30.0
    ),
    "service.restore": Setting(
        str,
        "When the service restores its checkpoint at start-up",
        default="same_boot",
        choices=("same_boot", "always", "never"),
    ),
    "service.required_sensors": Setting(
        list, "`age_s` is that of the oldest of these sensors; with none, of the newest of all", default=()
    ),
    "service.pose_wait_s": Setting(float, "How long a frame with no pose waits for one", 0, 10, default=0.25),
    "service.max_pose_gap_s": Setting(
        float, "Poses farther apart in time are not interpolated", 0.001, 10, default=0.25
    ),
    "service.field_rate_hz": Setting(float, "The rate of the `field` event; 0 for none", 0, 100, default=5.0),
    "service.field_size": Setting(
        tuple,
        "The size of that event's box, in metres; zeros for 64 x 64 x 32 voxels",
        0,
        10_000,
        default=(0.0, 0.0, 0.0),
    ),
    "service.field_unknown": Setting(
        str, "How that event's distances treat unobserved space", default="free", choices=("free", "blocked")
    ),
    "mavlink.port": _text("The autopilot's serial device, or `udp://HOST:PORT`; empty for no link"),
    "mavlink.baud": Setting(int, "The serial line's baud rate", 9600, 12_000_000, default=921_600),
    "mavlink.system_id": Setting(int, "The autopilot's system id; 0 for the first autopilot found", 0, 255, default=0),
    "mavlink.band_below": Setting(
        float, "Sectors include obstacles down to this many metres below the body", 0, 100, default=0.5
    ),
    "mavlink.band_above": Setting(
        float, "Sectors include obstacles up to this many metres above the body", 0, 100, default=0.5
    ),
    "mavlink.max_pose_age_s": Setting(
        float, "No sectors are sent when the newest pose is older", 0.05, 60, default=0.5
    ),
    "mavlink.max_position_error": Setting(
        float,
        "A pose is not used if its estimator gives a larger standard deviation, in metres",
        0.01,
        1e6,
        default=2.5,
    ),
    "mavlink.max_frame_age_s": Setting(
        float, "The sensors count as dead when the newest fused frame is older", 0.05, 60, default=1.0
    ),
    "watchdog.max_rss_mb": Setting(
        int, "The limit on resident memory, in MiB; 0 for 1.25 x `map.memory_mb` + 128", 0, 2**21, default=0
    ),
    "watchdog.max_latency_ms": Setting(
        float, "The limit on the time from a frame's arrival to its ESDF update", 0.001, 10**7, default=500.0
    ),
    "watchdog.max_silence_s": Setting(
        float, "A sensor is reported as silent after this long without a frame", 0.001, 10**6, default=1.0
    ),
}

MOUNT: dict[str, Setting] = {
    "position": Setting(tuple, "Extrinsics: the sensor's position in the body frame, in metres", -100, 100),
    "rpy_deg": Setting(
        tuple, "Extrinsics: its roll, pitch and yaw in the body frame; positive pitch looks down", -360, 360
    ),
}

# Each key that may follow "sensors.NAME.", and the map-wide setting that it overrides.
SENSOR_KEYS = {key.removeprefix("map."): key for key, setting in SETTINGS.items() if setting.scope != "map"}


def find_setting(key: str) -> Setting | None:
    """Returns the definition of a full key, including `sensors.NAME.*`, or None if there is none."""
    name, rest = split_sensor_key(key)
    if name is None:
        return SETTINGS.get(key)
    return SETTINGS[SENSOR_KEYS[rest]] if rest in SENSOR_KEYS else MOUNT.get(rest)


def split_sensor_key(key: str) -> tuple[str | None, str]:
    """Splits "sensors.NAME.REST" into (NAME, REST). Any other key gives (None, key)."""
    parts = key.split(".", 2)
    return (parts[1], parts[2]) if len(parts) == 3 and parts[0] == "sensors" and parts[1] else (None, key)


def describe_unknown(key: str) -> str:
    """Returns the error message for an unknown key. It suggests the most similar valid key."""
    parts = key.split(".")
    name = parts[1] if len(parts) > 2 and parts[0].startswith("sens") else "NAME"
    keys = [*SETTINGS, *(f"sensors.{name}.{rest}" for rest in (*MOUNT, *SENSOR_KEYS))]
    if parts[-1] == "preset":
        return f"{key} is not a setting: a preset is named with --config, or at the top of a file"
    same_ending = [valid for valid in keys if valid.endswith(f".{parts[-1]}")]
    return f"{key} is not a setting; the nearest is {nearest(key, same_ending or keys)}"


def nearest(word: str, choices: Iterable[str]) -> str:
    """Returns the choice whose spelling is most similar to `word`."""
    return difflib.get_close_matches(word[:200].lower(), list(choices), n=1, cutoff=0)[0]


def parse_override(text: str) -> tuple[str, Any]:
    """Parses the KEY=VALUE of `--set` into (key, value), or raises ShiftError if it has another form.

    The value becomes a number, a boolean or a list if it looks like one, unless the setting is text.
    """
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise ShiftError(f"a setting is given as KEY=VALUE, not {text!r}", "bad_settings")
    setting = find_setting(key)
    wanted = setting.type if setting else None
    if wanted is list:
        return key, [_unquoted(word.strip()) for word in value.strip("[]").split(",") if word.strip()]
    if wanted is str or _unquoted(value) != value:
        return key, _unquoted(value)
    if wanted is tuple or (value.startswith("[") and value.endswith("]")):
        return key, [_parse_word(word.strip()) for word in value.strip("[]()").split(",") if word.strip()]
    return key, _parse_word(value)


def _unquoted(word: str) -> str:
    return word[1:-1] if len(word) >= 2 and word[0] == word[-1] and word[0] in "\"'" else word


def _parse_word(word: str) -> Value:
    if word.lower() in ("true", "false"):
        return word.lower() == "true"
    for number in (int, float):
        try:
            return number(word)
        except ValueError:
            continue
    return word
