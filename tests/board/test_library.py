"""The C library and the C++ client, as programs use them: by path, through pkg-config, and through CMake."""

import os
import re
import shutil
import sys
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
PLANNER = """
cmake_minimum_required(VERSION 3.16)
project(planner CXX)
set(CMAKE_CXX_STANDARD 14)  # shift::client must raise it
{get_shift}
add_executable(planner {project}/examples/planner.cpp)
target_link_libraries(planner PRIVATE shift::client)
"""
FIND_CLIENT = "find_package(shift REQUIRED COMPONENTS client)"
# CMake then finds no header and no library of the system.
NO_LIBRARIES = (
    "-DCMAKE_FIND_ROOT_PATH=/absent",
    "-DCMAKE_FIND_ROOT_PATH_MODE_INCLUDE=ONLY",
    "-DCMAKE_FIND_ROOT_PATH_MODE_LIBRARY=ONLY",
)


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
    check_cmake_consumer(language, find, f"-DCMAKE_PREFIX_PATH={prefix}", *NO_LIBRARIES)


def test_a_program_with_its_own_flags_links_through_add_subdirectory(project, check_cmake_consumer):
    flags = "-DCMAKE_C_FLAGS=-ffast-math -flto -fvisibility=hidden"
    check_cmake_consumer("CXX", f"add_subdirectory({project}/c_core shift)", flags, *NO_LIBRARIES)


@pytest.fixture
def configure_planner(project, prefix, run, tmp_path):
    def configure(get_shift, *options, code=0):
        (tmp_path / "CMakeLists.txt").write_text(PLANNER.format(get_shift=get_shift, project=project))
        return run("cmake", "-S", tmp_path, "-B", tmp_path, f"-DCMAKE_PREFIX_PATH={prefix}", *options, code=code)

    return configure


def test_a_planner_built_through_find_package_sees_a_wall(configure_planner, empty_service, project, run, tmp_path):
    configure_planner(FIND_CLIENT)
    run("cmake", "--build", tmp_path)
    assert "libshift" not in run("readelf", "-d", tmp_path / "planner")
    run(sys.executable, project / "examples/send_frames.py", empty_service.address)
    room, path, field = run(tmp_path / "planner", empty_service.address).splitlines()
    assert [float(line.split()[3]) for line in (room, field)] == pytest.approx([0.75, 0.75], abs=0.1)
    assert path.startswith("the path is clear")


def test_add_subdirectory_gives_the_client_too(configure_planner, project, tmp_path):
    configure_planner(f"add_subdirectory({project}/c_core shift)")
    assert "libzmq" in (tmp_path / "CMakeFiles/planner.dir/link.txt").read_text()


def test_a_client_without_its_libraries_names_their_packages(configure_planner):
    assert "libmsgpack-dev" in configure_planner(FIND_CLIENT, *NO_LIBRARIES, code=1)


@pytest.mark.parametrize(("library", "table"), [("libshift.a", "--extern-only"), ("libshift.so", "--dynamic")])
def test_the_library_exports_exactly_what_its_header_declares(library, table, prefix, run):
    declared = set(re.findall(r"\b(shift_\w+)\(", re.sub("//.*", "", (prefix / "include/shift.h").read_text())))
    assert set(re.findall(r" [A-Z] (\w+)", run("nm", table, "--defined-only", prefix / "lib" / library))) == declared


def test_the_soname_is_the_headers_abi_version(prefix, run):
    (abi,) = re.findall(r"#define SHIFT_ABI_VERSION (\d+)", (prefix / "include/shift.h").read_text())
    assert f"soname: [libshift.so.{abi}]" in run("readelf", "-d", prefix / "lib/libshift.so")
