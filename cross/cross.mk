# The targets for ARM boards and for the C library.

ARM := build/aarch64
# One compiler and one set of flags for the wheel, the library and the instruction counts.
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
CMAKE := cmake:cmake
# $(call build_library,PREFIX,COMPILER,FLAGS)
build_library = CC='$(2)' CFLAGS='$(3)' cross/build_library.sh $(1)

TOOLS := $(ARM)/tools/bin/python
WHEEL := dist/shift_edge-*_aarch64.whl

.PHONY: lib lib-aarch64 stack wheel-aarch64 bundle-aarch64 bench-arm

lib:
	@$(NEED) $(HOST_COMPILER) $(CMAKE)
	@$(call build_library,build/lib-host,$(CC),$(CFLAGS))

lib-aarch64:
	@$(NEED) $(ARM_COMPILER) $(CMAKE)
	@$(call build_library,build/lib-aarch64,$(ARM_CC),$(ARM_CFLAGS))

# The release build, plus gcc's reports of each function's frame size, calls and address use.
STACK_REPORTS := -fcallgraph-info=su -fdump-ipa-cgraph
stack:
	@$(NEED) $(HOST_COMPILER) $(ARM_COMPILER) $(CMAKE)
	@$(call build_library,build/stack/host,gcc,$(STACK_REPORTS)) >/dev/null
	@$(call build_library,build/stack/aarch64,$(ARM_CC),$(ARM_CFLAGS) $(STACK_REPORTS)) >/dev/null
	@$(PYTHON) cross/stack_usage.py build/stack/host build/stack/aarch64

# Separate from .venv, so that building a wheel needs no build for the host.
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
	@$(NEED) $(ARM_COMPILER) $(QEMU_USER) $(CMAKE)
	@$(MAKE) --no-print-directory lib-aarch64 >/dev/null
	@rm -rf $(ARM)/bench/neon && mkdir -p $(ARM)/bench/neon
	@cp -a build/lib-aarch64/include build/lib-aarch64/lib $(ARM)/bench/neon
	@$(call build_library,$(ARM)/bench/scalar,$(ARM_CC),$(ARM_CFLAGS) -DSHIFT_SCALAR -fno-tree-vectorize) >/dev/null
	@for build in $(ARM)/bench/neon $(ARM)/bench/scalar; do \
	  $(ARM_CC) -O2 -Wall -Wextra -I$$build/include cross/replay.c $$build/lib/libshift.a -lm -o $$build/replay || exit; \
	done
	@$(CC) -O2 -Wall -Wextra -shared -fPIC cross/count_plugin.c -o $(ARM)/bench/count.so \
	  -DQEMU_MAJOR=$$(qemu-aarch64 --version | sed -n '1s/.*version \([0-9]*\).*/\1/p')
	@$(BIN)/python cross/bench.py --programs $(ARM)/bench $(if $(RECORDING),--recording '$(RECORDING)') \
	  $(if $(FRAMES),--frames $(FRAMES)) $(ARGS)

include cross/tests.mk
