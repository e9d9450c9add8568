# The targets for boards, and the core as a library. docs/board.md describes them.

ARM := build/aarch64
# One compiler and one set of flags for the wheel, the library and the count of instructions.
ARM_CC := aarch64-linux-gnu-gcc
ARM_CFLAGS := -march=armv8-a -mtune=cortex-a72

NEED := cross/need.sh
HOST_COMPILER := gcc:$(firstword $(CC)) libc6-dev:/usr/include/math.h
ARM_COMPILER := gcc-aarch64-linux-gnu:aarch64-linux-gnu-gcc libc6-dev-arm64-cross:/usr/aarch64-linux-gnu/include/math.h
QEMU_USER := qemu-user:qemu-aarch64
BUILD_CORE := $(MAKE) --no-print-directory -j$(shell nproc) -f cross/library.mk

.PHONY: lib lib-aarch64 bench-arm

lib:
	@$(NEED) $(HOST_COMPILER)
	@$(BUILD_CORE) library OUT=build/lib-host CC='$(CC)'

lib-aarch64:
	@$(NEED) $(ARM_COMPILER)
	@$(BUILD_CORE) library OUT=build/lib-aarch64 CC='$(ARM_CC)' CFLAGS='$(ARM_CFLAGS)'

bench-arm: $(VENV)/.dev $(CORE)
	@$(NEED) $(ARM_COMPILER) $(QEMU_USER)
	@$(BUILD_CORE) replay OUT=$(ARM)/bench/neon CC='$(ARM_CC)' CFLAGS='$(ARM_CFLAGS)'
	@$(BUILD_CORE) replay OUT=$(ARM)/bench/scalar CC='$(ARM_CC)' CFLAGS='$(ARM_CFLAGS) -DSHIFT_SCALAR -fno-tree-vectorize'
	@$(CC) -O2 -Wall -Wextra -shared -fPIC cross/count_plugin.c -o $(ARM)/bench/count.so \
	  -DQEMU_MAJOR=$$(qemu-aarch64 --version | sed -n '1s/.*version \([0-9]*\).*/\1/p')
	@$(BIN)/python cross/bench.py --programs $(ARM)/bench $(if $(RECORDING),--recording '$(RECORDING)') \
	  $(if $(FRAMES),--frames $(FRAMES)) $(ARGS)
