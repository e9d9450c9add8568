"""Keeps the module paths of release 0.1.0 working. An old path imports the same module object as the new one."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_PATHS = {
    "settings": "config.schema",
    "settings_text": "config.parser",
    "protocol": "wire.protocol",
    "addresses": "wire.addresses",
    "keys": "wire.keys",
    "realsense": "feeds.realsense",
    "files": "_util.files",
    "inputs": "_util.inputs",
    "limits": "_util.limits",
    "clocks": "_util.clocks",
    "recordings.views": "recordings.sensor_setup",
    "recordings.tum": "recordings.datasets.tum",
    "recordings.kitti": "recordings.datasets.kitti",
    "recordings.threedmatch": "recordings.datasets.threedmatch",
    "recordings.depth_folder": "recordings.datasets.depth_folder",
    "recordings.scan_folder": "recordings.datasets.scan_folder",
    "recordings.file_source": "recordings.datasets.file_source",
    "recordings.folders": "recordings.datasets.folders",
    "recordings.color_files": "recordings.datasets.color_files",
    "recordings.pcd": "recordings.formats.pcd",
    "recordings.ply": "recordings.formats.ply",
    "recordings.bin_scans": "recordings.formats.bin_scans",
    "recordings.images": "recordings.formats.images",
    "recordings.clouds": "recordings.formats.clouds",
    "recordings.tables": "recordings.formats.tables",
    "recordings.yaml_files": "recordings.formats.yaml_files",
    "recordings.stamps": "recordings.formats.stamps",
    "recordings.pose_files": "recordings.poses.pose_files",
    "recordings.pose_columns": "recordings.poses.pose_columns",
    "recordings.pairing": "recordings.poses.pairing",
    "recordings.trajectory": "recordings.poses.trajectory",
    "recordings.rigid": "recordings.poses.rigid",
    "recordings.offsets": "recordings.poses.extrinsics",
    "recordings.lens": "recordings.calibration.distortion",
    "recordings.cloud_camera": "recordings.calibration.cloud_camera",
    "recordings.lidar_geometry": "recordings.calibration.lidar_geometry",
    "recordings.bags.messages": "recordings.ros.messages",
    "recordings.bags.tf": "recordings.ros.tf",
    "recordings.bags.rvl": "recordings.ros.rvl",
}
MOVED = {f"shift_edge.{old}": f"shift_edge.{new}" for old, new in _PATHS.items()}
_OLD_PARENTS = {old.rpartition(".")[0] for old in MOVED}


def moved_attribute(package: str, name: str) -> ModuleType:
    """A package's `__getattr__`: returns the module that used to be `package.name`."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")


class OldPathImporter:
    """A finder and loader for `sys.meta_path`. It imports nothing until an old path is used."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        parent = name.rpartition(".")[0]
        if parent in _OLD_PARENTS and parent in sys.modules:
            # Importing a submodule makes it an attribute of its package, so the old names must be attributes too.
            vars(sys.modules[parent]).setdefault("__getattr__", partial(moved_attribute, parent))
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        """Returns a placeholder, because Python overwrites the `__spec__` of the module that it gets here."""
        placeholder = ModuleType(spec.name)
        vars(placeholder)["__getattr__"] = partial(getattr, import_module(MOVED[spec.name]))
        return placeholder

    def exec_module(self, module: ModuleType) -> None:
        """Replaces the placeholder. An import returns whatever `sys.modules` holds afterwards."""
        sys.modules[module.__name__] = sys.modules[MOVED[module.__name__]]
