"""Config: validated settings, from a preset, a TOML file and overrides."""

from __future__ import annotations

import functools
import re
import reprlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._util import limits
from .._util.files import PathLike, checked_path, read_text
from .._util.text import Lines, printable
from ..errors import ShiftError, ShiftWarning
from ..poses import body_pose, camera_pose
from . import parser
from .schema import (
    MOUNT,
    SENSOR_KEYS,
    SETTINGS,
    Value,
    describe_unknown,
    find_setting,
    nearest,
    parse_override,
    split_sensor_key,
)

__all__ = ["PRESETS", "Config", "Kind", "SensorSettings", "parse_override"]

Kind = Literal["camera", "lidar"]

# For each preset: its kind of sensor, and the matching preset for the other kind.
PRESETS: dict[str, tuple[Kind, str]] = {
    "rgbd": ("camera", "lidar"),
    "lidar": ("lidar", "rgbd"),
    "paper-rgbd": ("camera", "paper-lidar"),
    "paper-lidar": ("lidar", "paper-rgbd"),
}
_MAX_SUGGESTIONS = 20  # each compares a key with all the settings
_DEFAULT_PRESET = "rgbd"
_ZEROS = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class SensorSettings:
    """The settings that apply to one sensor, from `Config.sensor`.

    Attributes:
        values: The values of `min_range`, `max_range` and `method.*`.
        mount: The extrinsics: a 4x4 sensor-to-body matrix. For a camera it includes the rotation to optical axes.
    """

    values: Mapping[str, Any]
    mount: NDArray[np.float64]


class Config:
    """Validated, immutable settings. Create one with `Config.load`, and read values as `config["map.voxel_size"]`."""

    __slots__ = ("_chosen", "_other_kind", "_preset", "_values")

    def __init__(
        self, preset: str, values: Mapping[str, Value], other_kind: Mapping[str, Value], chosen: frozenset[str]
    ) -> None:
        self._preset = preset
        self._values = dict(values)
        self._other_kind = dict(other_kind)  # the defaults for a sensor of the other kind
        self._chosen = chosen  # the keys that the user set

    @classmethod
    def load(cls, name_or_path: PathLike = _DEFAULT_PRESET, overrides: Mapping[str, Any] | None = None) -> Config:
        """Loads settings from a preset or a TOML file.

        Args:
            name_or_path: "rgbd", "lidar", "paper-rgbd", "paper-lidar", or the path of a TOML file.
            overrides: Values that take priority, by full key, such as `{"map.voxel_size": 0.05}`.

        Raises:
            ShiftError: The file cannot be read, or settings are invalid. The message names every invalid setting.
        """
        preset, changes, locations = _read_source(name_or_path)
        other = _preset_values(PRESETS[preset][1])
        base = cls(preset, _preset_values(preset), {key: other[key] for key in SENSOR_KEYS.values()}, frozenset())
        given = _flatten_overrides(overrides)
        return base._changed(changes | given, {key: place for key, place in locations.items() if key not in given})

    def replace(self, overrides: Mapping[str, Any]) -> Config:
        """Returns a copy with `overrides` applied: a dict of values by full key.

        Raises:
            ShiftError: Settings are invalid. The message names every invalid setting.
        """
        return self._changed(_flatten_overrides(overrides), {})

    def _changed(self, given: Mapping[str, Any], locations: Mapping[str, str]) -> Config:
        """Applies and validates `given`. `locations` has each key's file and line, for error messages."""
        changes, problems = _convert(given)
        config = Config(self._preset, self._values | changes, self._other_kind, self._chosen | set(changes))
        # An invalid value is not in `config`. Reporting a conflict with the old value would mislead.
        faults = [({key}, text) for key, text in problems.items()]
        faults += [(keys, text) for keys, text in config._conflicts() if problems.keys().isdisjoint(keys)]
        errors = [
            text + "".join(f" ({locations[key]})" for key in sorted(keys) if key in locations) for keys, text in faults
        ]
        if len(errors) > 1:
            raise ShiftError(Lines(f"{len(errors)} bad settings:", *(f"  {text}" for text in errors)), "bad_settings")
        if errors:
            raise ShiftError(f"bad setting: {errors[0]}", "bad_settings")
        return config

    @property
    def preset(self) -> str:
        """The name of the preset that these settings are based on."""
        return self._preset

    @property
    def kind(self) -> Kind:
        """The kind of sensor that the preset is for: "camera" or "lidar"."""
        return PRESETS[self._preset][0]

    @property
    def sensor_names(self) -> tuple[str, ...]:
        """The sorted names of the sensors that have `sensors.NAME.*` settings."""
        return tuple(sorted({name for name, _ in map(split_sensor_key, self._values) if name}))

    def __getitem__(self, key: str) -> Any:
        """Returns the value of a full key, or raises ShiftError if there is no such setting.

        A `sensors.NAME.*` key that is not set gives the value for a sensor of the preset's kind.
        """
        if not isinstance(key, str) or find_setting(key) is None:
            raise ShiftError(describe_unknown(str(key)), "bad_settings")
        if key in self._values:
            return self._values[key]
        rest = split_sensor_key(key)[1]
        return _ZEROS if rest in MOUNT else self._values[SENSOR_KEYS[rest]]

    def __iter__(self) -> Iterator[str]:
        """Iterates over the full keys."""
        return iter(self._values)

    def as_dict(self) -> dict[str, Any]:
        """Returns a new dict of all values, by full key."""
        return dict(self._values)

    def sensor(self, name: str | None, kind: Kind) -> SensorSettings:
        """Returns the settings and extrinsics of one sensor.

        Args:
            name: The NAME in `sensors.NAME.*`. None, or a name without settings, gives the defaults for `kind`.
            kind: "camera" or "lidar".

        Raises:
            ShiftError: The sensor's minimum and maximum range are invalid for this kind.
        """
        values = self._sensor_values(name, kind)
        for _, text in self._range_conflicts(values, name, f" for a {kind}"):
            raise ShiftError(f"bad setting: {text}", "bad_settings")
        position, rpy_deg = (self._values.get(f"sensors.{name}.{key}", _ZEROS) if name else _ZEROS for key in MOUNT)
        roll, pitch, yaw = np.array(rpy_deg)
        return SensorSettings(values, (camera_pose if kind == "camera" else body_pose)(position, yaw, pitch, roll))

    def snapshot(self) -> dict[str, Any]:
        """Returns a JSON-compatible dict for `Config.restore`. It holds every value, so it needs no preset file."""
        return {
            "preset": self._preset,
            "settings": self.as_dict(),
            "other_kind": dict(self._other_kind),
            "chosen": sorted(self._chosen),
        }

    @classmethod
    def restore(cls, snapshot: Mapping[str, Any]) -> Config:
        """Rebuilds a Config from the dict that `snapshot` returned.

        Missing settings take the preset's values, and unknown settings are ignored.

        Raises:
            ShiftError: The preset is unknown, or a value is invalid.
        """
        base = cls.load(_checked_preset(snapshot["preset"]))
        values = base.replace({key: value for key, value in snapshot["settings"].items() if find_setting(key)})._values
        other_kind, problems = _convert({k: v for k, v in snapshot["other_kind"].items() if k in base._other_kind})
        if problems:
            raise ShiftError("; ".join(problems.values()), "bad_settings")
        return cls(base._preset, values, base._other_kind | other_kind, frozenset(snapshot["chosen"]) & set(values))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and self.snapshot() == other.snapshot()

    def __hash__(self) -> int:
        return hash((self._preset, frozenset(self._values.items())))

    def __repr__(self) -> str:
        chosen = {key: self._values[key] for key in sorted(self._chosen)}
        return f"Config.load({self._preset!r}, {chosen!r})"

    def _sensor_values(self, name: str | None, kind: Kind) -> dict[str, Any]:
        values = {}
        for short, key in SENSOR_KEYS.items():
            # A range or a noise model set for one kind of sensor must not apply to a named sensor of the other kind.
            carries_over = key in self._chosen and (not name or SETTINGS[key].scope != "kind")
            shared = (self._values if kind == self.kind or carries_over else self._other_kind)[key]
            values[short] = self._values.get(f"sensors.{name}.{short}", shared) if name else shared
        return values

    def _conflicts(self) -> Iterator[tuple[set[str], str]]:
        """Yields the keys and an error message for each violated constraint between settings."""
        yield from self._over_limit("esdf.max_distance", self["esdf.max_distance"], limits.MAX_ESDF_VOXELS)
        if self["esdf.max_distance"] < self["map.voxel_size"]:
            text = f"esdf.max_distance must be at least map.voxel_size, {self['map.voxel_size']:g}"
            yield {"esdf.max_distance", "map.voxel_size"}, f"{text}, not {self['esdf.max_distance']:g}"
        for key in ("vehicle.radius", "vehicle.start_radius"):
            yield from self._over_limit(key, self[key], limits.MAX_ESDF_VOXELS)
        if np.any(np.greater(self["vehicle.mask_low"], self["vehicle.mask_high"])):
            yield {"vehicle.mask_low", "vehicle.mask_high"}, "vehicle.mask_low must not be above vehicle.mask_high"
        shared = list(self._range_conflicts(self._sensor_values(None, self.kind), None))
        yield from shared
        for name in () if shared else self.sensor_names:
            # A sensor's kind is unknown until its first frame, so accept ranges that suit either kind.
            if all(any(self._range_conflicts(self._sensor_values(name, kind), name)) for kind in ("camera", "lidar")):
                yield from self._range_conflicts(self._sensor_values(name, self.kind), name)

    def _range_conflicts(
        self, values: Mapping[str, Any], name: str | None, qualifier: str = ""
    ) -> Iterator[tuple[set[str], str]]:
        low, high = (f"sensors.{name}.{key}" if name else f"map.{key}" for key in ("min_range", "max_range"))
        if values["min_range"] >= values["max_range"]:
            yield (
                {low, high},
                f"{low}{qualifier} must be below {high}, {values['max_range']:g}, not {values['min_range']:g}",
            )
        yield from self._over_limit(high, values["max_range"], limits.MAX_RANGE_VOXELS, qualifier)

    def _over_limit(self, key: str, metres: float, voxels: int, qualifier: str = "") -> Iterator[tuple[set[str], str]]:
        maximum = voxels * self["map.voxel_size"]
        if metres > maximum:
            text = f"{key}{qualifier} must be at most {maximum:g} ({voxels} times map.voxel_size), not {metres:g}"
            yield {key, "map.voxel_size"}, text


def _convert(changes: Mapping[str, Any]) -> tuple[dict[str, Value], dict[str, str]]:
    """Returns the valid values as plain Python types, and an error message for each invalid key."""
    values: dict[str, Value] = {}
    problems: dict[str, str] = {}
    for key, given in changes.items():
        setting = find_setting(key)
        if setting is None:
            problems[key] = describe_unknown(key) if len(problems) < _MAX_SUGGESTIONS else f"{key} is not a setting"
        elif (value := setting.convert(given)) is None:
            problems[key] = f"{key} must be {setting.allowed}, not {reprlib.repr(given)}"
        else:
            values[key] = value
    return values, problems


def _flatten_overrides(overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    if overrides is not None and not isinstance(overrides, Mapping):
        raise ShiftError(f"overrides must be a dict of settings, not {reprlib.repr(overrides)}", "bad_settings")
    return _flatten(overrides or {})


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in table.items():
        key = f"{prefix}{name}"
        flat |= _flatten(value, f"{key}.") if isinstance(value, Mapping) and not find_setting(key) else {key: value}
    return flat


def _read_source(source: PathLike) -> tuple[str, dict[str, Any], dict[str, str]]:
    """Returns the base preset's name, the values that the file sets, and the location of each."""
    if isinstance(source, str) and source in PRESETS:
        return source, {}, {}
    path = checked_path(source)
    if not path.suffix and len(path.parts) <= 1 and not path.is_file():
        _checked_preset(str(source))
    text = read_text(path, parser.MAX_BYTES)
    if path.stem in PRESETS and text == read_text(_preset_path(path.stem)):
        return path.stem, {}, {}
    changes = _parse_toml(text, path)
    lines = parser.lines_of(changes, text)
    locations = {key: f"{path}, line {lines[key]}" if key in lines else str(path) for key in changes}
    for key, value in changes.items():
        if isinstance(value, str) and re.search(r"[\0-\x1f]", value):  # as TOML reads "maps\new"
            fault = f"{locations[key]}: {key} is {value!r}, with a control character; in a path, write / for \\"
            warnings.warn(printable(fault), ShiftWarning, stacklevel=3)
    try:
        return _checked_preset(changes.pop("preset", _DEFAULT_PRESET)), changes, locations
    except ShiftError as error:
        raise ShiftError(f"{locations['preset']}: {error}", error.code) from None


def _checked_preset(name: object) -> str:
    if isinstance(name, str) and name in PRESETS:
        return name
    text = f"{reprlib.repr(name)} is not a preset; the nearest is {nearest(str(name), PRESETS)}"
    raise ShiftError(f"{text} (of {', '.join(PRESETS)})", "bad_settings")


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return _flatten(parser.parse(text, path))
    except RecursionError:
        raise ShiftError(f"{path} nests its tables too deeply", "bad_settings") from None


def _preset_path(name: str) -> Path:
    installed = Path(__file__).parents[1] / "presets"
    return (installed if installed.is_dir() else Path(__file__).parents[2] / "configs") / f"{name}.toml"


@functools.cache
def _preset_values(name: str) -> Mapping[str, Value]:
    path = _preset_path(name)
    changes = _parse_toml(read_text(path), path)
    defaults = {key: setting.default for key, setting in SETTINGS.items() if setting.default is not None}
    base = _preset_values(changes.pop("preset")) if "preset" in changes else defaults
    values, problems = _convert(changes)
    if problems:
        raise ShiftError(f"{path}: {'; '.join(problems.values())}", "bad_settings")
    return {**base, **values}
