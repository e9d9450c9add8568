"""Config: a preset, changed by a TOML file and by overrides, and checked as a whole."""

from __future__ import annotations

import functools
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._util import limits
from .._util.files import PathLike, checked_path, read_text
from ..errors import ShiftError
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

# Each preset's kind of sensor, and the preset of its family for the other kind.
PRESETS: dict[str, tuple[Kind, str]] = {
    "rgbd": ("camera", "lidar"),
    "lidar": ("lidar", "rgbd"),
    "paper-rgbd": ("camera", "paper-lidar"),
    "paper-lidar": ("lidar", "paper-rgbd"),
}
_DEFAULT_PRESET = "rgbd"
_ZEROS = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class SensorSettings:
    """What holds for one sensor. `values` has the keys min_range, max_range and method.*.

    `mount` is the 4x4 sensor-to-body matrix, with a camera's optical turn in it.
    """

    values: Mapping[str, Any]
    mount: NDArray[np.float64]


class Config:
    """Checked settings that never change. Make one with `Config.load`."""

    __slots__ = ("_chosen", "_other_kind", "_preset", "_values")

    def __init__(
        self, preset: str, values: Mapping[str, Value], other_kind: Mapping[str, Value], chosen: frozenset[str]
    ) -> None:
        self._preset = preset
        self._values = dict(values)
        self._other_kind = dict(other_kind)  # where a sensor of the other kind starts
        self._chosen = chosen  # the keys that the user set

    @classmethod
    def load(cls, name_or_path: PathLike = _DEFAULT_PRESET, overrides: Mapping[str, Any] | None = None) -> Config:
        """A preset or a TOML file, with `overrides` on top. A ShiftError names every bad setting."""
        preset, changes, places = _read_source(name_or_path)
        other = _preset_values(PRESETS[preset][1])
        base = cls(preset, _preset_values(preset), {key: other[key] for key in SENSOR_KEYS.values()}, frozenset())
        given = _flatten_overrides(overrides)
        return base._changed(changes | given, {key: place for key, place in places.items() if key not in given})

    def replace(self, overrides: Mapping[str, Any]) -> Config:
        """A copy with these settings changed."""
        return self._changed(_flatten_overrides(overrides), {})

    def _changed(self, given: Mapping[str, Any], places: Mapping[str, str]) -> Config:
        """`places` says where in a file a key stands."""
        changes, problems = _convert(given)
        config = Config(self._preset, self._values | changes, self._other_kind, self._chosen | set(changes))
        # A refused value is not in `config`, so a conflict with what stands in its place would mislead.
        faults = [({key}, text) for key, text in problems.items()]
        faults += [(keys, text) for keys, text in config._conflicts() if not keys & set(problems)]
        complaints = [
            text + "".join(f" ({places[key]})" for key in sorted(keys & set(places))) for keys, text in faults
        ]
        if complaints:
            heading = "bad setting: " if len(complaints) == 1 else f"{len(complaints)} bad settings:\n  "
            raise ShiftError(heading + "\n  ".join(complaints), "bad_settings")
        return config

    @property
    def preset(self) -> str:
        """The name of the preset that this builds on."""
        return self._preset

    @property
    def kind(self) -> Kind:
        """The kind of sensor that the preset is for."""
        return PRESETS[self._preset][0]

    @property
    def sensor_names(self) -> tuple[str, ...]:
        """The sensors that have settings of their own."""
        return tuple(sorted({name for name, _ in map(split_sensor_key, self._values) if name}))

    def __getitem__(self, key: str) -> Any:
        """One value. A sensor's key that is not set gives what a sensor of the preset's kind would use."""
        if not isinstance(key, str) or find_setting(key) is None:
            raise ShiftError(describe_unknown(str(key)), "bad_settings")
        if key in self._values:
            return self._values[key]
        rest = split_sensor_key(key)[1]
        return _ZEROS if rest in MOUNT else self._values[SENSOR_KEYS[rest]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def as_dict(self) -> dict[str, Any]:
        """Every value, by its full key."""
        return dict(self._values)

    def sensor(self, name: str | None, kind: Kind) -> SensorSettings:
        """The settings and the mount of one sensor, which needs no settings of its own, and no name."""
        values = self._sensor_values(name, kind)
        for _, text in self._range_conflicts(values, name, f" for a {kind}"):
            raise ShiftError(f"bad setting: {text}", "bad_settings")
        position, rpy_deg = (self._values.get(f"sensors.{name}.{key}", _ZEROS) if name else _ZEROS for key in MOUNT)
        roll, pitch, yaw = np.array(rpy_deg)
        return SensorSettings(values, (camera_pose if kind == "camera" else body_pose)(position, yaw, pitch, roll))

    def snapshot(self) -> dict[str, Any]:
        """All that `restore` needs, ready for JSON. A later change to the presets does not alter it."""
        return {
            "preset": self._preset,
            "settings": self.as_dict(),
            "other_kind": dict(self._other_kind),
            "chosen": sorted(self._chosen),
        }

    @classmethod
    def restore(cls, snapshot: Mapping[str, Any]) -> Config:
        """The Config of a snapshot. Settings that it lacks take the preset's values; unknown ones are left out."""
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
            # A range or a noise model that was chosen for one kind must not blind a named sensor of the other.
            carries_over = key in self._chosen and (not name or SETTINGS[key].scope != "kind")
            shared = (self._values if kind == self.kind or carries_over else self._other_kind)[key]
            values[short] = self._values.get(f"sensors.{name}.{short}", shared) if name else shared
        return values

    def _conflicts(self) -> Iterator[tuple[set[str], str]]:
        """Each rule between settings that is broken: the keys in it, and a complaint."""
        yield from self._over_limit("esdf.max_distance", self["esdf.max_distance"], limits.MAX_ESDF_VOXELS)
        if self["esdf.max_distance"] < self["map.voxel_size"]:
            text = f"esdf.max_distance must be at least map.voxel_size, {self['map.voxel_size']:g}"
            yield {"esdf.max_distance", "map.voxel_size"}, f"{text}, not {self['esdf.max_distance']:g}"
        for key in ("vehicle.radius", "vehicle.start_radius"):
            yield from self._over_limit(key, self[key], limits.MAX_ESDF_VOXELS)
        if np.any(np.greater(self["vehicle.mask_low"], self["vehicle.mask_high"])):
            yield {"vehicle.mask_low", "vehicle.mask_high"}, "vehicle.mask_low must nowhere be above vehicle.mask_high"
        shared = list(self._range_conflicts(self._sensor_values(None, self.kind), None))
        yield from shared
        for name in () if shared else self.sensor_names:
            # A sensor's kind shows only with its first frame, so ranges that suit either kind pass here.
            if all(any(self._range_conflicts(self._sensor_values(name, kind), name)) for kind in ("camera", "lidar")):
                yield from self._range_conflicts(self._sensor_values(name, self.kind), name)

    def _range_conflicts(
        self, values: Mapping[str, Any], name: str | None, whose: str = ""
    ) -> Iterator[tuple[set[str], str]]:
        low, high = (f"sensors.{name}.{key}" if name else f"map.{key}" for key in ("min_range", "max_range"))
        if values["min_range"] >= values["max_range"]:
            yield (
                {low, high},
                f"{low}{whose} must be below {high}, {values['max_range']:g}, not {values['min_range']:g}",
            )
        yield from self._over_limit(high, values["max_range"], limits.MAX_RANGE_VOXELS, whose)

    def _over_limit(self, key: str, metres: float, voxels: int, whose: str = "") -> Iterator[tuple[set[str], str]]:
        most = voxels * self["map.voxel_size"]
        if metres > most:
            text = f"{key}{whose} must be at most {most:g} ({voxels} times map.voxel_size), not {metres:g}"
            yield {key, "map.voxel_size"}, text


def _convert(changes: Mapping[str, Any]) -> tuple[dict[str, Value], dict[str, str]]:
    """The good values as plain types, and a complaint for each of the other keys."""
    values, problems = {}, {}
    for key, given in changes.items():
        setting = find_setting(key)
        if setting is None:
            problems[key] = describe_unknown(key)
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
    """The preset that a name or a file stands on, what the file changes, and where."""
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
    places = {key: f"{path}, line {lines[key]}" if key in lines else str(path) for key in changes}
    try:
        return _checked_preset(changes.pop("preset", _DEFAULT_PRESET)), changes, places
    except ShiftError as error:
        raise ShiftError(f"{places['preset']}: {error}", error.code) from None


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
