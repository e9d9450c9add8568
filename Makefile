# Each target installs what it needs, into .venv. `make help` lists the targets.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Pinned, because each release formats and warns a little differently.
CLANG_TOOLS := clang-format==23.1.5 clang-tidy==23.1.7

ROS := $(BIN)/python tests/ros/environment.py
CORE := shift_edge/_core.abi3.so
CORE_SOURCES := $(wildcard c_core/src/*.[ch] c_core/src/*/*.[ch] c_core/include/*.h c_core/cflags*.txt) build_ffi.py setup.py
C_FILES = $(shell find c_core cross tests $(wildcard examples) \( -name '*.[ch]' -o -name '*.[ch]pp' \) -not -path '*/build/*')
# A file's tests share a worker, and so its fixtures. One worker more than cores uses the time that tests spend waiting.
PYTEST_PARALLEL := --numprocesses=$$(($$(nproc) + 1)) --maxprocesses=8 --dist=loadfile

.PHONY: help demo check test test-floors lint docs format clean paper paper-ouster always system-packages test-packages
.PHONY: bench bench-packages bench-service bench-flight bench-link bench-length bench-safety bench-planner bench-missions
.PHONY: bench-faults bench-ros fly-sitl bench-viewer demo-ros test-ros ros-packages browser-packages
.DELETE_ON_ERROR:
.NOTPARALLEL:

help:
	@echo "make demo          fly a simulated camera, print the service's distances beside the true ones, and draw demo.png"
	@echo "make demo-ros      fly one through the ROS 2 node, on a ROS from pip"
	@echo "make check         run lint and the quick tests"
	@echo "make test          run all C tests, under ASan and UBSan, and all Python tests"
	@echo "make test-ros      run only the tests of the ROS 2 node, on Jazzy and Kilted"
	@echo "make test-floors   test with the oldest Python and packages that pyproject.toml allows"
	@echo "make lint          check the format, the types and the warnings of all code"
	@echo "make format        format all code"
	@echo "make docs          build the manual as a site, in build/site"
	@echo "make clean         remove all that was built, and .venv"
	@echo
	@echo "Benchmarks. ARGS=--help lists the options of each:"
	@echo "make paper         run the paper's studies on simulated scenes and on SHIFT_EDGE_DATA, into build/paper"
	@echo "make paper-ouster  run its ablation on an Ouster's organized scans"
	@echo "make bench         time the mapper beside OctoMap and Open3D, which it installs"
	@echo "make bench-service, bench-flight, bench-link, bench-length, bench-safety, bench-planner, bench-ros, bench-viewer"
	@echo "make bench-missions   fly 500 simulated missions in closed loop, and judge them against the true geometry"
	@echo "make bench-faults     kill the service 1,000 times, and run it for 30 minutes beside careless clients"
	@echo "make fly-sitl AUTOPILOT=PATH   fly ArduCopter's or PX4's own simulator through the service"
	@echo
	@echo "The C library:"
	@echo "make lib           build it for this machine, in build/lib-host"
	@echo "make lib-aarch64   cross-compile it, in build/lib-aarch64"
	@echo "make stack         check its worst-case stack use, on this machine and on aarch64"
	@echo
	@echo "For an ARM board:"
	@echo "make bundle-aarch64   pack all that a board needs; PYTHON=3.11 is its Python, EXTRAS=a,b adds extras"
	@echo "make wheel-aarch64    build only the wheel"
	@echo "make bench-arm        count aarch64 instructions per frame, by stage"
	@echo "make test-arm         run the C and Python tests under qemu-user; FULL=1 adds the slow ones"
	@echo "make test-systemd     install the bundle in an arm64 VM, and test the service there"
	@echo "make test-board       run test-arm and test-systemd in parallel"

demo: $(VENV)/.pictures $(CORE)
	@$(BIN)/shift-edge demo --picture demo.png

demo-ros: $(VENV)/.ros-jazzy $(CORE)
	@$(ROS) jazzy examples/ros/demo.py

check: lint $(CORE)
	@$(MAKE) --no-print-directory -C tests/core quick
	$(BIN)/python -m pytest -q $(PYTEST_PARALLEL) -m 'not slow'

test: test-packages browser-packages $(VENV)/.dev $(VENV)/.ouster $(CORE)
	$(MAKE) -C tests/core test
	$(BIN)/python -m pytest $(PYTEST_PARALLEL)
	@$(MAKE) --no-print-directory test-ros

# The tests mostly wait, so more run at once than there are cores. Kilted repeats those that depend on rclpy's version.
test-ros: $(VENV)/.dev $(CORE)
ifeq ($(shell uname -m),x86_64)
	@$(MAKE) --no-print-directory $(VENV)/.ros-jazzy $(VENV)/.ros-kilted
	$(ROS) jazzy -m pytest -q --numprocesses=4 tests/ros/live
	$(ROS) kilted -m pytest -q --numprocesses=4 tests/ros/live -k 'not (mistake or kitchen or old_stamps or odometry or recipe)'
else
	@echo "The ROS 2 tests are skipped: pip has ROS only for x86-64."
endif

test-floors: test-packages $(VENV)/.dev
	$(BIN)/python .ci/floors.py $(PYTEST_PARALLEL)

lint: test-packages $(VENV)/.dev $(VENV)/.clang
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@$(BIN)/clang-format --dry-run -Werror $(C_FILES)
	$(MAKE) --no-print-directory -C tests/core lint CLANG_TIDY=$(abspath $(BIN))/clang-tidy
	@$(MAKE) --silent -j2 -C examples

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict --site-dir $(CURDIR)/build/site

paper: $(VENV)/.tools $(CORE)
	$(BIN)/python benchmarks/paper.py $(ARGS)

paper-ouster: $(VENV)/.tools $(VENV)/.ouster $(CORE)
	$(BIN)/python benchmarks/organized.py $(ARGS)

bench: bench-packages $(VENV)/.dev $(VENV)/.peers $(CORE)
	$(BIN)/python benchmarks/speed.py $(ARGS)

bench-service bench-faults bench-flight bench-link bench-length bench-safety bench-planner bench-missions bench-viewer: bench-%: $(VENV)/.dev $(CORE)
	$(BIN)/python benchmarks/$*.py $(ARGS)

bench-ros: $(VENV)/.ros-jazzy $(CORE)
	$(ROS) jazzy benchmarks/ros_node.py $(ARGS)

fly-sitl: $(VENV)/.dev $(CORE)
	$(if $(AUTOPILOT),,$(error Name the simulator's binary: make fly-sitl AUTOPILOT=PATH. See docs/design/sitl.md))
	$(BIN)/python benchmarks/sitl.py "$(AUTOPILOT)" $(ARGS)

format: $(VENV)/.dev $(VENV)/.clang
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(C_FILES)

clean:
	rm -rf $(VENV) $(CORE) demo.png build dist tests/core/build examples/build *.egg-info .*_cache

# ---- Python packages and the core. An editable install builds the core in place. ----

$(BIN)/pip: | system-packages
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plain: pyproject.toml setup.py | $(BIN)/pip
	$(PIP) --editable . 'setuptools>=70.1'
	@touch $@

$(VENV)/.dev: pyproject.toml setup.py | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/.plain $(VENV)/.tools

$(VENV)/.tools: pyproject.toml setup.py | $(BIN)/pip
	$(PIP) --editable '.[tools]' 'setuptools>=70.1'
	@touch $@ $(VENV)/.plain

$(VENV)/.docs: pyproject.toml setup.py | $(BIN)/pip
	$(PIP) --editable '.[docs]'
	@touch $@

$(VENV)/.pictures: | $(VENV)/.plain
	$(PIP) 'matplotlib>=3.7'
	@touch $@

# Open3D goes in its own folder, which only `make bench` reads. If it has no wheel, the rest still runs.
$(VENV)/.peers: | $(BIN)/pip
	-$(PIP) --upgrade --target $(VENV)/peers 'open3d-cpu>=0.20' && touch $@

# The Ouster SDK's pins clash with the extra `tools`, so it goes in its own folder, which only its tests read. The feed
# needs no other package that .venv lacks. If the SDK has no wheel, those tests skip.
$(VENV)/.ouster: Makefile | $(BIN)/pip
	-$(PIP) --upgrade --no-deps --only-binary=:all: --target $(VENV)/ouster-sdk ouster-sdk==1.0.1 more-itertools && touch $@

$(VENV)/.ros-%: tests/ros/environment.py | $(BIN)/pip ros-packages
	@$(BIN)/python -m pip --help | grep -q -- '--python ' || $(PIP) 'pip>=22.3'
	@$(ROS) $*
	@touch $@

$(VENV)/.clang: Makefile | $(BIN)/pip
	$(PIP) $(CLANG_TOOLS)
	@touch $@

# File times do not show a new compiler, new flags or a deleted source. This file changes when they do.
build/core-settings: always
	@mkdir -p $(@D)
	@now='$(CC) $(CPPFLAGS) $(CFLAGS) $(LDFLAGS) $(SHIFT_EDGE_SCALAR) $(CORE_SOURCES)'; \
	[ "$$now" = "$$(cat $@ 2>/dev/null)" ] || echo "$$now" >$@

$(CORE): $(CORE_SOURCES) build/core-settings | $(VENV)/.plain
	@$(BIN)/python setup.py --quiet build_ext --inplace

# ---- System packages: installed if they are missing, or listed if that needs a password. ----

define install_missing
if [ -n "$$missing" ]; then \
  if [ "$$(id -u)" = 0 ]; then as_root=env; else as_root="sudo -n env"; fi; \
  if command -v apt-get >/dev/null && $$as_root true 2>/dev/null; then \
    echo "Installing$$missing"; \
    $$as_root apt-get update -qq; \
    $$as_root DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $$missing; \
  else \
    echo "System packages are missing. On Debian or Ubuntu: sudo apt-get install$$missing" >&2; exit 1; \
  fi; \
fi
endef

HAS_HEADERS := import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")

system-packages:
	@missing=; \
	echo '#include <math.h>' | $(CC) -E - >/dev/null 2>&1 || missing="$$missing gcc libc6-dev"; \
	$(PYTHON) -c 'import ensurepip, venv' 2>/dev/null || missing="$$missing python3-venv"; \
	$(PYTHON) -c '$(HAS_HEADERS)' 2>/dev/null || missing="$$missing python3-dev"; \
	$(install_missing)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 10) or sys.exit("Python 3.10 or later is needed: set PYTHON")'

# Debian's gcc brings the sanitizers with it. The libraries are for the C and C++ clients, and pyrealsense2.
test-packages:
	@missing=; \
	command -v gcc >/dev/null || missing="$$missing gcc libc6-dev"; \
	command -v g++ >/dev/null || missing="$$missing g++"; \
	command -v git >/dev/null || missing="$$missing git"; \
	command -v pkg-config >/dev/null || missing="$$missing pkg-config"; \
	pkg-config --exists libzmq 2>/dev/null || missing="$$missing libzmq3-dev"; \
	{ pkg-config --exists msgpack-c || pkg-config --exists msgpack; } 2>/dev/null || missing="$$missing libmsgpack-dev"; \
	$(PYTHON) -c 'import ctypes; ctypes.CDLL("libusb-1.0.so.0")' 2>/dev/null || missing="$$missing libusb-1.0-0"; \
	$(install_missing)

browser-packages:
	@missing=; \
	command -v chromium >/dev/null || missing="$$missing chromium fonts-dejavu-core"; \
	$(install_missing)

# Two of ROS's packages of messages have no wheel, and are built.
ros-packages:
	@missing=; \
	command -v cmake >/dev/null || missing="$$missing cmake"; \
	command -v g++ >/dev/null || missing="$$missing g++"; \
	$(install_missing)

# OctoMap, and the libraries that Open3D's wheel links to.
bench-packages:
	@missing=; \
	has_header() { echo "#include <$$1>" | $(CXX) -x c++ -E - >/dev/null 2>&1; }; \
	has_header vector || missing="$$missing g++"; \
	has_header octomap/octomap.h || missing="$$missing liboctomap-dev"; \
	has_header dynamicEDT3D/dynamicEDT3D.h || missing="$$missing libdynamicedt3d-dev"; \
	for pair in libEGL.so.1:libegl1 libGL.so.1:libgl1 libX11.so.6:libx11-6 libudev.so.1:libudev1 \
	    libusb-1.0.so.0:libusb-1.0-0 libidn2.so.0:libidn2-0; do \
	  $(PYTHON) -c "import ctypes; ctypes.CDLL('$${pair%:*}')" 2>/dev/null || missing="$$missing $${pair#*:}"; \
	done; \
	$(install_missing)

include cross/cross.mk
