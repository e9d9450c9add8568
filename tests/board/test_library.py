"""The C library, as programs use it: by path, through pkg-config, and through CMake."""

import os
import re
import shutil
from importlib.metadata import version

import pytest

WARNINGS = ("-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Werror")
HOST_SIMD = ("sse4", "neon")
CONSUMER = """
cmake_minimum_required(VERSION 3.16)
project(consumer {language})
{get_shift}
set_source_files_properties({source} PROPERTIES LANGUAGE {language})
add_executable(shared {source})
target_link_libraries(shared shift::shift)
add_executable(static {source})
target_link_libraries(static shift::shift_static)
"""


def assert_maps_its_wall(said, simd=HOST_SIMD):
    assert list(map(float, re.findall(r"-?\d\.\d+", said))) == pytest.approx([0.75, -1, 0, 0], abs=0.03)
    assert said.startswith(simd)


@pytest.fixture(scope="module")
def example(project):
    return project / "examples/in_process.c"


@pytest.fixture(scope="module")
def prefix(project, run, tmp_path_factory):
    """What `make lib` installs, copied to another place: no file in it may name the old one."""
    run("make", "-C", project, "lib")
    moved = tmp_path_factory.mktemp("prefix")
    for folder in ("include", "lib"):
        shutil.copytree(project / "build/lib-host" / folder, moved / folder, symlinks=True)
    assert not [path for path in moved.glob("lib/*/**/*.*") if str(project) in path.read_text()]
    return moved


@pytest.fixture
def check_cmake_consumer(example, run, tmp_path):
    def check(language, get_shift, *options):
        (tmp_path / "CMakeLists.txt").write_text(
            CONSUMER.format(language=language, get_shift=get_shift, source=example)
        )
        build = tmp_path / "build"
        run("cmake", "-S", tmp_path, "-B", build, *options)
        run("cmake", "--build", build, "--parallel", 2)
        for kind in ("shared", "static"):
            assert_maps_its_wall(run(build / kind))
            assert ("[libshift.so." in run("readelf", "-d", build / kind)) == (kind == "shared")

    return check


@pytest.mark.parametrize("library", ["libshift.a", "libshift.so"])
def test_a_program_links_the_aarch64_library_by_path(library, example, project, run, qemu, tmp_path):
    run("make", "-C", project, "lib-aarch64")
    home, program = project / "build/lib-aarch64", tmp_path / "wall"
    link = (home / "lib" / library, f"-Wl,-rpath,{home}/lib", "-lm")
    run("aarch64-linux-gnu-gcc", "-std=c99", *WARNINGS, f"-I{home}/include", example, *link, "-o", program)
    assert_maps_its_wall(run(*qemu(), program), "neon")


@pytest.mark.parametrize("compiler", ["gcc -std=c99", "g++ -std=c++11"])
@pytest.mark.parametrize("static", [False, True])
def test_a_program_links_through_pkg_config(compiler, static, example, prefix, run, tmp_path):
    env = os.environ | {"PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig"), "LD_LIBRARY_PATH": str(prefix / "lib")}
    options = ["--static"] if static else []
    flags = run("pkg-config", "--cflags", "--libs", *options, f"shift = {version('shift-edge')}", env=env).split()
    run(*compiler.split(), *WARNINGS, *options, example, *flags, "-o", tmp_path / "wall")
    assert_maps_its_wall(run(tmp_path / "wall", env=env))


@pytest.mark.parametrize("language", ["C", "CXX"])
def test_a_program_links_through_find_package(language, prefix, check_cmake_consumer):
    find = f"find_package(shift {version('shift-edge')} EXACT REQUIRED)"
    check_cmake_consumer(language, find, f"-DCMAKE_PREFIX_PATH={prefix}")


def test_a_program_with_its_own_flags_links_through_add_subdirectory(project, check_cmake_consumer):
    flags = "-DCMAKE_C_FLAGS=-ffast-math -flto -fvisibility=hidden"
    check_cmake_consumer("CXX", f"add_subdirectory({project}/c_core shift)", flags)


@pytest.mark.parametrize(("library", "table"), [("libshift.a", "--extern-only"), ("libshift.so", "--dynamic")])
def test_the_library_exports_exactly_what_its_header_declares(library, table, prefix, run):
    declared = set(re.findall(r"\b(shift_\w+)\(", re.sub("//.*", "", (prefix / "include/shift.h").read_text())))
    assert set(re.findall(r" [A-Z] (\w+)", run("nm", table, "--defined-only", prefix / "lib" / library))) == declared


def test_the_soname_is_the_headers_abi_version(prefix, run):
    (abi,) = re.findall(r"#define SHIFT_ABI_VERSION (\d+)", (prefix / "include/shift.h").read_text())
    assert f"soname: [libshift.so.{abi}]" in run("readelf", "-d", prefix / "lib/libshift.so")
