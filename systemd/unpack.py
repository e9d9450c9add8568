"""Unpacks wheels into the environment of the Python that runs it. One of them is the library that does so."""

import compileall
import sys
from pathlib import Path


def main(wheels: list[Path]) -> None:
    (unpacker,) = (wheel for wheel in wheels if wheel.name.startswith("installer-"))
    sys.path.insert(0, str(unpacker))
    from installer import install
    from installer.destinations import SchemeDictionaryDestination
    from installer.sources import WheelFile

    home = Path(sys.prefix)
    packages = home / "lib" / f"python3.{sys.version_info.minor}" / "site-packages"
    places = {"purelib": packages, "platlib": packages, "scripts": home / "bin", "headers": home / "include"}
    scheme = {name: str(place) for name, place in (places | {"data": home}).items()}
    for wheel in wheels:
        if wheel != unpacker:
            with WheelFile.open(wheel) as source:
                install(source, SchemeDictionaryDestination(scheme, sys.executable, "posix"), {})
    # The service cannot write bytecode. trial.py writes it for the dependencies that it imports.
    compileall.compile_dir(packages / "shift_edge", quiet=1)


if __name__ == "__main__":
    try:
        main([*map(Path, sys.argv[1:])])
    except OSError as error:
        sys.exit(f"cannot unpack into {sys.prefix}: {error}")
