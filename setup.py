"""What pyproject.toml cannot say: the C extension, and configs/ shipped as shift_edge/presets/."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["shift_edge", "shift_edge.*"]), "shift_edge.presets"],
    package_dir={"shift_edge": "shift_edge", "shift_edge.presets": "configs"},
    package_data={"shift_edge": ["py.typed"], "shift_edge.presets": ["*.toml"]},
    include_package_data=False,
    cffi_modules=["build_ffi.py:builder"],
    options={
        "bdist_wheel": {"py_limited_api": "cp310"},
        "build_ext": {"force": "1"},  # file times do not show a change of compiler or of SHIFT_EDGE_SCALAR
    },
)
