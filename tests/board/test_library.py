"""`make lib` and `make lib-aarch64`, linked into the example."""

import re

import pytest

WARNINGS = ("-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Werror")


@pytest.mark.parametrize(
    ("target", "compiler", "library"),
    [
        ("lib", "gcc -std=c99", "libshift.a"),
        ("lib", "g++ -std=c++11", "libshift.so"),
        ("lib-aarch64", "aarch64-linux-gnu-gcc -std=c99", "libshift.a"),
        ("lib-aarch64", "aarch64-linux-gnu-gcc -std=c99", "libshift.so"),
    ],
)
def test_the_example_maps_its_wall(target, compiler, library, project, run, qemu, tmp_path):
    run("make", "-C", project, target)
    on_arm, program = target != "lib", tmp_path / "wall"
    home = project / "build" / (target if on_arm else "lib-host")
    link = (home / "lib" / library, f"-Wl,-rpath,{home}/lib", "-lm")
    run(*compiler.split(), *WARNINGS, f"-I{home}/include", project / "examples/in_process.c", *link, "-o", program)
    said = run(*(qemu() if on_arm else ()), program)
    assert list(map(float, re.findall(r"-?\d\.\d+", said))) == pytest.approx([0.75, -1, 0, 0], abs=0.03)
    assert said.startswith("neon" if on_arm else ("sse4", "neon"))


def test_the_library_offers_just_what_its_header_declares(project, run):
    run("make", "-C", project, "lib")
    home = project / "build/lib-host"
    declared = set(re.findall(r"\b(shift_\w+)\(", re.sub("//.*", "", (home / "include/shift.h").read_text())))
    assert set(re.findall(r" [A-Z] (\w+)", run("nm", "-g", "--defined-only", home / "lib/libshift.a"))) == declared
