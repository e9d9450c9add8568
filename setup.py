"""What pyproject.toml cannot express: the C extension, and configs/ shipped as shift_edge/presets/."""

import copy
import hashlib
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext


def fingerprint(command: str, dependency_file: Path) -> str:
    """Hashes a compiler command, and the files that the compiler read when it last ran it."""
    inputs = dependency_file.read_text().replace("\\\n", " ").partition(":")[2].split()
    return hashlib.sha256(command.encode() + b"\0".join(Path(name).read_bytes() for name in inputs)).hexdigest()


class IncrementalBuild(build_ext):
    """Compiles in parallel, and only those sources whose text, headers, flags or compiler changed."""

    def finalize_options(self) -> None:
        super().finalize_options()
        # pip would choose a new temporary folder for each editable install.
        self.build_temp = f"build/extension-{self.plat_name}-{sys.implementation.cache_tag}"
        self.force = True  # always link

    def build_extension(self, ext: Extension) -> None:
        compiler = self.compiler.compiler_so
        version = subprocess.run([*compiler, "--version"], capture_output=True).stdout
        command = repr((compiler, version, ext.extra_compile_args, ext.define_macros, ext.include_dirs))
        linked = copy.copy(ext)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            linked.extra_objects = list(pool.map(partial(self.update_object, ext, command), ext.sources))
        linked.sources = []
        super().build_extension(linked)

    def update_object(self, ext: Extension, command: str, source: str) -> str:
        name: str = self.compiler.object_filenames([source], output_dir=self.build_temp)[0]
        dependency_file, stamp = Path(name).with_suffix(".d"), Path(name).with_suffix(".sha256")
        with suppress(OSError):  # never compiled, or a header is gone
            if Path(name).exists() and stamp.read_text() == fingerprint(command, dependency_file):
                return name
        print(f"Compiling {source}\n", end="")
        stamp.unlink(missing_ok=True)
        stamp.parent.mkdir(parents=True, exist_ok=True)
        flags = [*ext.extra_compile_args, "-MMD"]
        self.compiler.compile([source], self.build_temp, [*ext.define_macros], ext.include_dirs, extra_postargs=flags)
        with suppress(OSError):  # a header's path has a space: compile again next time
            stamp.write_text(fingerprint(command, dependency_file))
        return name

    def copy_file(self, infile: Any, outfile: Any, *_: Any, **__: Any) -> Any:
        """Replaces the in-place extension atomically, so that no process imports half of it."""
        os.replace(shutil.copy(infile, f"{outfile}.{os.getpid()}.tmp"), outfile)
        return outfile, True


setup(
    packages=[*find_packages(include=["shift_edge", "shift_edge.*"]), "shift_edge.presets"],
    package_dir={"shift_edge": "shift_edge", "shift_edge.presets": "configs"},
    package_data={"shift_edge": ["py.typed"], "shift_edge.presets": ["*.toml"]},
    include_package_data=False,
    cffi_modules=["build_ffi.py:builder"],
    cmdclass={"build_ext": IncrementalBuild},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
