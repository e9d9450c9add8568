# The tests under emulation. cross.mk includes this file.

VM := $(ARM)/vm
ARM_PIP := $(TOOLS) -m pip install --quiet --disable-pip-version-check --root-user-action=ignore --only-binary=:all: \
  --python-version=3.11 --platform=manylinux2014_aarch64 $(patsubst %,--platform=manylinux_2_%_aarch64,17 26 27 28 31)
UNPACK := cross/unpack_debian.sh
UNPACKER := mmdebstrap:mmdebstrap debian-archive-keyring:/usr/share/keyrings/debian-archive-keyring.gpg
QEMU_SYSTEM := qemu-system-arm:qemu-system-aarch64 e2fsprogs:mke2fs fakeroot:fakeroot
VM_PACKAGES := systemd,systemd-sysv,dbus,base-files,base-passwd,dash,coreutils,mount,libc-bin,python3,libstdc++6
# Bytecode halves the start-up time under emulation, but only the same version of Python can write it.
compile = $(TOOLS) -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))' || exit 0; \
  $(TOOLS) -m compileall -qq -x '/tests?/' $(1) || true

.PHONY: test-board board-packages board-setup board-files test-arm test-arm-host test-arm-wheel arm-python test-systemd

board-packages:
	@$(NEED) $(ARM_COMPILER) $(QEMU_USER) $(UNPACKER) $(QEMU_SYSTEM) $(CMAKE) g++:g++ pkg-config:pkg-config

board-setup: board-packages
	@$(MAKE) --no-print-directory wheel-aarch64

# All that test-board downloads or unpacks, and the wheel. It does not need .venv, so it can be made beside it.
board-files: board-setup $(ARM)/sysroot.ready $(ARM)/site/dependencies.ready $(VM)/kernel.ready $(VM)/root.ready

test-board: test-packages arm-python
	@cross/side_by_side.sh test-arm-host test-arm-wheel test-systemd

# ---- qemu-user ----

EMULATED_TIMEOUT := PYTEST_TIMEOUT=1800
ARM_TESTS = $$(sed -n '$(if $(filter 1,$(FULL)),/FULL=1/q;) /^[-a-z]/p' tests/board/python_tests.txt)

$(ARM)/sysroot.ready: $(UNPACK) | board-setup
	@$(UNPACK) $(ARM)/sysroot python3.11,libstdc++6
	@$(call compile,$(ARM)/sysroot/usr/lib/python3.11)
	@touch $@

$(ARM)/site/dependencies.ready: pyproject.toml | board-setup
	@rm -rf $(ARM)/site
	@$(ARM_PIP) --no-compile --target $(ARM)/site/dependencies $(WHEEL) pytest pytest-timeout scipy
	@rm -rf $(ARM)/site/dependencies/shift_edge*
	@touch $@

arm-python: board-setup $(VENV)/.dev $(CORE) $(ARM)/sysroot.ready $(ARM)/site/dependencies.ready
	@rm -rf $(ARM)/site/wheel
	@$(ARM_PIP) --target $(ARM)/site/wheel --no-deps $(WHEEL)
	@cp cross/arm_python.sh $(ARM)/python

test-arm: test-packages arm-python
	@cross/side_by_side.sh test-arm-host test-arm-wheel

# The host's pytest runs the C tests, checks the builds, and compares the maps with x86_64's.
test-arm-host: arm-python
	@FULL=$(FULL) $(EMULATED_TIMEOUT) $(BIN)/python -m pytest -q tests/board

# The library's and the service's tests, on the arm64 Python.
test-arm-wheel: arm-python
	@SHIFT_EDGE_TIME_SCALE=10 $(EMULATED_TIMEOUT) $(ARM)/python -m pytest -q -p no:cacheprovider $(ARM_TESTS)

# ---- qemu-system ----

$(VM)/kernel.ready: $(UNPACK) | board-setup
	@$(UNPACK) $(VM)/kernel linux-image-cloud-arm64
	@touch $@

$(VM)/root.ready: $(UNPACK) cross/tests.mk | board-setup
	@$(UNPACK) $(VM)/root $(VM_PACKAGES)
	@$(call compile,$(VM)/root/usr/lib/python3.11)
	@touch $@

test-systemd: board-setup $(VM)/kernel.ready $(VM)/root.ready
	@rm -f $(VM)/*.tar.gz
	@$(TOOLS) cross/bundle.py $(WHEEL) --python 3.11 --glibc 2.31 --extras '$(EXTRAS)' --out $(VM) >/dev/null
	@cross/vm.sh $(VM) $(VM)/*.tar.gz tests/board/vm
