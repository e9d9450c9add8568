"""The checks on the wheel can fail, and a bundle holds what its Python needs. pip sees only wheels made here."""

import json
import os
import re
import sys
import tarfile
import zipfile

import pytest

from shift_edge import Config


@pytest.mark.parametrize(
    ("body", "flags", "fault"),
    [
        ("return sqrt(x);", "-mbranch-protection=standard", None),
        ("return __atomic_fetch_add((int *)p, 1, 0);", "-march=armv8.1-a", "beyond ARMv8.0: ldadd"),
        ("return *(_Float16 *)p * *(_Float16 *)(p + 2);", "-march=armv8.2-a+fp16", "beyond ARMv8.0: fmul"),
        ("return hypot(x, *p);", "", "hypot needs glibc 2.35"),
        ("return x;", "-Wl,--no-as-needed -latomic", "needs libatomic"),
        ("return x;", '-DNAME="scalar"', "lacks the NEON path"),
    ],
)
def test_a_binary_that_needs_too_much_is_refused(body, flags, fault, project, run, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(project / "cross")
    from wheel_checks import faults_of_binary

    source = f"#include <math.h>\nconst char *name = NAME;\ndouble f(double x, char *p) {{ {body} }}"
    build = ("aarch64-linux-gnu-gcc", "-O2", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "core.so", "-lm")
    run(*build, '-DNAME="neon"', *flags.split(), input=source)
    faults = faults_of_binary(tmp_path / "core.so", 31)
    assert [fault in found for found in faults] == ([True] if fault else []), faults


def make_wheel(folder, name, tag="py3-none-any", requires=(), extras=()):
    path = folder / f"{name}-1.0-{tag}.whl"
    lines = ["Metadata-Version: 2.1", f"Name: {name}", "Version: 1.0"]
    lines += [*(f"Provides-Extra: {extra}" for extra in extras), *(f"Requires-Dist: {one}" for one in requires)]
    with zipfile.ZipFile(path, "w") as wheel:
        wheel.writestr(f"{name}-1.0.dist-info/METADATA", "\n".join(lines) + "\n")
        wheel.writestr(f"{name}-1.0.dist-info/WHEEL", f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n")
    return path


@pytest.fixture
def bundle(tmp_path, project, run):
    requires = ["base", "old; python_version < '3.11'", "pc; platform_machine == 'x86_64'", "camera; extra == 'eye'"]
    wheel = make_wheel(tmp_path, "shift_edge", requires=requires, extras=["eye"])
    make_wheel(tmp_path, "base", requires=["deep; python_version < '3.11'"])
    make_wheel(tmp_path, "camera", "cp310-cp310-manylinux_2_28_aarch64")
    for name in ("old", "deep", "installer"):
        make_wheel(tmp_path, name)
    offline = os.environ | {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path), "PIP_CONFIG_FILE": os.devnull}
    command = (sys.executable, project / "cross/bundle.py", wheel, "--glibc=2.31", "--out", tmp_path / "out")
    return lambda *flags, code=0: run(*command, *flags, code=code, env=offline)


def test_a_bundle_holds_what_the_boards_python_needs_and_every_unit(bundle, tmp_path, project):
    bundle("--python=3.10", "--extras=eye")
    with tarfile.open(tmp_path / "out/shift-edge-1.0-py3.10-aarch64.tar.gz") as tar:
        names = json.load(tar.extractfile("shift-edge-1.0-py3.10-aarch64/bundle.json"))["sha256"]
    wheels = {name.removeprefix("wheels/").split("-")[0] for name in names if name.endswith(".whl")}
    assert wheels == {"shift_edge", "base", "old", "deep", "camera", "installer"}
    assert {path.name for path in project.glob("systemd/*.service")} <= set(names)


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("--python=3.11 --extras=eye", 1, "(?s)camera, which has no aarch64 wheel for Python 3.11.*PYTHON=3.10"),
        ("--python=3.11 --extras=ear", 1, "no extra named ear. EXTRAS may hold: eye"),
        ("--python=3.8", 2, "3.10 or later"),
    ],
)
def test_a_bundle_that_cannot_be_made_says_why(flags, code, words, bundle, tmp_path):
    assert re.search(words, bundle(*flags.split(), code=code))
    assert not list(tmp_path.glob("out/*"))


def test_the_configurations_comments_hold_good_settings_and_true_defaults(project, tmp_path):
    text = (project / "systemd/shift-edge.toml").read_text()
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (\w+ = |\[)", r"\1", text))
    shown, default = Config.load(tmp_path / "all.toml").as_dict(), Config.load("rgbd").as_dict()
    examples = {"vehicle.mask_low", "vehicle.mask_high", "sensors.front.position", "sensors.front.rpy_deg"}
    examples |= {"mavlink.port", "service.required_sensors"}
    assert {key for key, value in shown.items() if value != default.get(key)} >= examples
    assert {key for key, value in shown.items() if value != default.get(key, value)} <= examples
