# The targets for boards, and the core as a library. docs/board.md describes them.

ARM := build/aarch64
# One compiler and one set of flags for the wheel, the library and the count of instructions.
ARM_CC := aarch64-linux-gnu-gcc
ARM_CFLAGS := -march=armv8-a -mtune=cortex-a72

# PYTHON names the interpreter that builds. A bare version, as in PYTHON=3.10, names the board's instead.
BOARD_PYTHON := 3.11
ifneq ($(filter 2.% 3.%,$(PYTHON)),)
BOARD_PYTHON := $(PYTHON)
override PYTHON := python3
endif
GLIBC ?= 2.31
EXTRAS ?=

NEED := cross/need.sh
HOST_COMPILER := gcc:$(firstword $(CC)) libc6-dev:/usr/include/math.h
ARM_COMPILER := gcc-aarch64-linux-gnu:aarch64-linux-gnu-gcc libc6-dev-arm64-cross:/usr/aarch64-linux-gnu/include/math.h
QEMU_USER := qemu-user:qemu-aarch64
BUILD_CORE := $(MAKE) --no-print-directory -j$(shell nproc) -f cross/library.mk

TOOLS := $(ARM)/tools/bin/python
WHEEL := dist/shift_edge-*_aarch64.whl

.PHONY: lib lib-aarch64 wheel-aarch64 bundle-aarch64 bench-arm

lib:
	@$(NEED) $(HOST_COMPILER)
	@$(BUILD_CORE) library OUT=build/lib-host CC='$(CC)'

lib-aarch64:
	@$(NEED) $(ARM_COMPILER)
	@$(BUILD_CORE) library OUT=build/lib-aarch64 CC='$(ARM_CC)' CFLAGS='$(ARM_CFLAGS)'

# Apart from .venv, so that a wheel needs no build for the host.
$(ARM)/tools/ready: cross/requirements.txt | system-packages
	@$(PYTHON) -m venv $(@D)
	@$(TOOLS) -m pip install --quiet --disable-pip-version-check --no-compile --requirement $<
	@touch $@

wheel-aarch64: $(ARM)/tools/ready
	@$(NEED) $(ARM_COMPILER)
	@$(TOOLS) cross/build_wheel.py --cc '$(ARM_CC)' --cflags='$(ARM_CFLAGS)' --out dist

bundle-aarch64: wheel-aarch64
	@$(TOOLS) cross/bundle.py $(WHEEL) --python '$(BOARD_PYTHON)' --glibc '$(GLIBC)' --extras '$(EXTRAS)' --out dist

bench-arm: $(VENV)/.dev $(CORE)
	@$(NEED) $(ARM_COMPILER) $(QEMU_USER)
	@$(BUILD_CORE) replay OUT=$(ARM)/bench/neon CC='$(ARM_CC)' CFLAGS='$(ARM_CFLAGS)'
	@$(BUILD_CORE) replay OUT=$(ARM)/bench/scalar CC='$(ARM_CC)' CFLAGS='$(ARM_CFLAGS) -DSHIFT_SCALAR -fno-tree-vectorize'
	@$(CC) -O2 -Wall -Wextra -shared -fPIC cross/count_plugin.c -o $(ARM)/bench/count.so \
	  -DQEMU_MAJOR=$$(qemu-aarch64 --version | sed -n '1s/.*version \([0-9]*\).*/\1/p')
	@$(BIN)/python cross/bench.py --programs $(ARM)/bench $(if $(RECORDING),--recording '$(RECORDING)') \
	  $(if $(FRAMES),--frames $(FRAMES)) $(ARGS)

include cross/tests.mk
