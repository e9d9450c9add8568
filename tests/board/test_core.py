"""The C tests on each emulated CPU, and under the sanitizers. FULL=1 adds the slow ones."""

import os
from functools import cache
from pathlib import Path

import pytest

SUITES = sorted(path.name for path in (Path(__file__).parents[1] / "core").rglob("test_*.c"))
CPUS = ("cortex-a53", "cortex-a72", "cortex-a76")
# The A53 runs every suite. The A76 runs the same instructions, so it leaves out the slow ones. QEMU's A72 has the
# features of its A53, so it runs only the sanitized ones.
SLOW = {f"test_{name}.c" for name in ("esdf", "limits", "odd_input", "serialize", "slices", "path")}
SLOW |= {f"test_{name}.c" for name in ("anchor", "blocked", "escape", "sectors")}
# The sanitizers are here for the NEON wrappers' loads and stores. The host's run covers all the rest.
SANITIZED = {f"test_{name}.c" for name in ("simd", "classify", "bundle", "odd_input", "query")}
FULL = os.environ.get("FULL") == "1"
PLAIN = {CPUS[0]: set(SUITES), CPUS[1]: set(), CPUS[2]: set(SUITES) - SLOW}
RUNS = [("vector", cpu, suite) for cpu in CPUS for suite in SUITES if FULL or suite in PLAIN[cpu]]
RUNS += [("sanitized", CPUS[1], suite) for suite in SUITES if FULL or suite in SANITIZED]


@pytest.fixture(scope="module")
def program(project, run):
    @cache
    def build(variant):
        folder = project / "build/aarch64/core"
        tests = folder / variant / "tests"
        run("make", "-j2", "-C", project / "tests/core", "CC=aarch64-linux-gnu-gcc", f"BUILD={folder}", tests)
        return tests

    return build


def test_the_chosen_suites_exist():
    assert set(SUITES) >= SLOW | SANITIZED


@pytest.mark.parametrize(("variant", "cpu", "suite"), RUNS)
def test_suite(variant, cpu, suite, program, run, qemu):
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # LeakSanitizer cannot run under QEMU
    lines = run(*qemu(cpu), program(variant), suite, env=environment).splitlines()
    assert any(line.startswith("ok ") and line.endswith("(neon)") for line in lines), lines


def test_neon_and_the_scalar_build_make_identical_maps(program, run, qemu):
    neon = run(*qemu(), program("vector"), "--hashes")
    assert "map" in neon
    assert neon == run(*qemu(), program("scalar"), "--hashes")
