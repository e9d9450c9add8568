"""The core stays within its stack limit, and the check that says so can fail."""

import re
import sys

import pytest

PRELUDE = """
void use(volatile char *);
#define FRAME(name, bytes, then) \\
  __attribute__((noipa)) void name(int n) { volatile char x[bytes]; use(x); then; use(x); }
"""


def test_the_core_fits_on_both_architectures(project, run):
    said = run("make", "-C", project, "stack")
    assert re.findall(r"(?m)^ok build/stack/(\w+): \d+ of 65536 bytes, in shift_", said) == ["host", "aarch64"]


@pytest.mark.parametrize("compiler", ["gcc", "aarch64-linux-gnu-gcc"])
@pytest.mark.parametrize(
    ("sources", "code", "words"),
    [
        (["FRAME(a, 40000, ) FRAME(b, 40000, )"], 0, "ok"),
        (["static FRAME(b, 40000, ) FRAME(a, 40000, b(n))"], 1, "in a > b > use"),
        (["void b(int); FRAME(a, 40000, b(n))", "FRAME(b, 40000, )"], 1, "in a > b > use"),
        (["static FRAME(b, 40000, ) void (*p)(int) = b; FRAME(a, 40000, p(n))"], 1, "a > __indirect_call > b"),
        (["void b(int); void (*p)(int) = b; FRAME(a, 40000, p(n))", "FRAME(b, 40000, )"], 1, "__indirect_call > b"),
        (["void b(int); FRAME(a, 8, if (n) b(n))", "void a(int); FRAME(b, 8, a(n - 1))"], 1, "recursion"),
        (["FRAME(a, n, )"], 1, "the frame of a has no fixed size"),
        ([], 1, "there is no *.ci report"),
    ],
)
def test_the_check_follows_every_call(compiler, sources, code, words, project, run, tmp_path):
    for number, source in enumerate(sources):
        (tmp_path / f"{number}.c").write_text(PRELUDE + source)
        run(compiler, "-O3", "-fcallgraph-info=su", "-fdump-ipa-cgraph", "-c", f"{number}.c", cwd=tmp_path)
    assert words in run(sys.executable, project / "cross/stack_usage.py", tmp_path, code=code)
