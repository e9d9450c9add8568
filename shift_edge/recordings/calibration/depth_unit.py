"""Finds the unit of depth in a YAML or JSON calibration."""

from collections.abc import Sequence
from dataclasses import replace

from ..formats.tables import is_number
from ..formats.yaml_files import Item
from .distortion import Calibration

# Matched at the end of a key, without its punctuation: `RGBD.DepthMapFactor`, `png_depth_scale`, `depth_units`.
_KEYS: tuple[str, ...] = (
    "depthmapfactor",
    "depthfactor",
    "depthscale",
    "depthscalefactor",
    "depthscalingfactor",
    "depthshift",
)
_KEYS += ("depthunit", "depthunits", "depthunitscalefactor")
_VAGUE_KEYS = ("scale", "scale_factor", "scalingfactor", "scaling_factor", "factor")  # only beside the intrinsics
_WORDS = {"mm": 0.001, "millimeters": 0.001, "millimetres": 0.001, "cm": 0.01, "m": 1.0, "meters": 1.0, "metres": 1.0}


def with_depth_unit(found: Calibration, camera: Item, others: Sequence[Item]) -> Calibration:
    """Adds the unit that the camera's mapping states, or else one of the file's `others`, which start with its root."""
    stated = _stated_in([camera]) or _stated_in(others)
    vague = [(key, item) for table in (camera, *others[:1]) for key in _VAGUE_KEYS if (item := table.get(key))]
    vague = [(key, item) for key, item in vague if item.is_text and _metres(item) not in (0, 1)]
    units = [(_metres(item), key, item) for key, item in stated or vague[:1]]
    units = [unit for unit in units if unit[0] not in (0, 1)] or units[:1]  # `depth_unit: m` may go with a factor
    if not units:
        return found
    metres, key, item = units[0]
    for other_metres, other_key, other in units:
        if abs(other_metres - metres) > 1e-4 * abs(metres):
            raise other.error(f"{other_key} and {key} give different units of depth: keep one")
    return replace(found, depth_scale=metres, depth_scale_origin=f"`{key}: {item.text()[:40]}` in {found.origin}")


def metres_per_unit(value: float) -> float:
    """Programs state metres per unit, or units per metre. No unit is longer than a metre, so the value tells which."""
    return 1 / value if value > 1 else value


def names_depth_unit(key: str) -> bool:
    """Whether a lower-case key or column name is that of the depth's unit."""
    return key.replace("_", "").endswith(_KEYS)


def _stated_in(tables: Sequence[Item]) -> list[tuple[str, Item]]:
    return [
        (table.spelling(key), item)
        for table in tables
        for key, item in table.children().items()
        if names_depth_unit(key) and item.is_text and item.text()
    ]


def _metres(item: Item) -> float:
    """The unit in metres, or 0 if the value is none."""
    return (
        metres_per_unit(float(item.numbers(1)[0])) if is_number(item.text()) else _WORDS.get(item.text().lower(), 0.0)
    )
