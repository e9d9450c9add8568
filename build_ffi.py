"""Describes the extension shift_edge._core to cffi. SHIFT_EDGE_SCALAR=1 builds it without SIMD."""

import os
import sysconfig
from pathlib import Path

from cffi import FFI

HEADER = Path("c_core/include/shift.h")
SOURCES = Path("c_core/src")

# The clocks are written in C, because a Python callback would take the GIL at every reading.
GLUE = """
#include <time.h>
#include "shift.h"

static uint64_t read_ns(clockid_t clock) {
  struct timespec now;
  clock_gettime(clock, &now);
  return (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec;
}

static uint64_t monotonic_ns(void) { return read_ns(CLOCK_MONOTONIC); }
static uint64_t cpu_ns(void) { return read_ns(CLOCK_THREAD_CPUTIME_ID); }

static void use_monotonic_clock(shift_map *map) { shift_set_clock(map, monotonic_ns); }
static void use_cpu_clock(shift_map *map) { shift_set_clock(map, cpu_ns); }
"""


def read_flags(name: str) -> list[str]:
    return [line for line in Path("c_core", name).read_text("utf-8").splitlines() if line.startswith("-")]


flags = [*read_flags("cflags.txt"), "-fvisibility=hidden"]
if os.environ.get("SHIFT_EDGE_SCALAR") == "1":
    flags.append("-DSHIFT_SCALAR")
elif sysconfig.get_platform().endswith("x86_64"):  # the target platform: it follows _PYTHON_HOST_PLATFORM
    flags += read_flags("cflags-x86_64.txt")

builder = FFI()
builder.cdef(HEADER.read_text("utf-8").split("// cffi reads from here")[1].split("// cffi reads to here")[0])
builder.cdef("void use_monotonic_clock(shift_map *map); void use_cpu_clock(shift_map *map);")
builder.set_source(
    "shift_edge._core",
    GLUE,
    sources=sorted(map(str, SOURCES.rglob("*.c"))),
    depends=[str(HEADER), *sorted(map(str, SOURCES.rglob("*.h")))],
    include_dirs=[str(HEADER.parent), str(SOURCES)],
    libraries=["m"],
    extra_compile_args=flags,
    py_limited_api=True,
    define_macros=[("Py_LIMITED_API", "0x030A0000")],
)
