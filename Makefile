# `make demo`, `make test` and `make lint` each set up all that they need, in .venv.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Pinned, because each release formats and warns a little differently.
CLANG_TOOLS := clang-format==23.1.5 clang-tidy==23.1.7

CORE := shift_edge/_core.abi3.so
CORE_SOURCES := c_core/src $(wildcard c_core/src/*.[ch] c_core/src/*/*.[ch] c_core/include/*.h) build_ffi.py
C_FILES = $(shell find c_core cross tests $(wildcard examples) -name '*.[ch]' -not -path '*/build/*')

.PHONY: help demo test lint docs format clean paper bench bench-packages bench-service bench-flight bench-link bench-length bench-safety system-packages test-packages
.DELETE_ON_ERROR:
.NOTPARALLEL:

help:
	@echo "make demo    fly a simulated camera through a service, print distances beside the true ones, and draw demo.png"
	@echo "make test    run the C tests under ASan and UBSan, and the Python tests"
	@echo "make lint    check the format, the types and the warnings of all code"
	@echo "make format  format all code"
	@echo "make clean   remove all that was built, and .venv"
	@echo "make paper   run the paper's studies on simulated scenes, and on the recordings in SHIFT_EDGE_DATA, into build/paper"
	@echo "make bench   time the mapper beside OctoMap and Open3D, which it installs; ARGS=--help lists its options"
	@echo "make bench-service, bench-flight, bench-link, bench-length, bench-safety   run a benchmark; ARGS=--help lists its options"
	@echo
	@echo "For a board (docs/board.md):"
	@echo "make bundle-aarch64   pack all that a board needs; PYTHON=3.11 is its Python, EXTRAS=a,b adds extras"
	@echo "make wheel-aarch64    build only the wheel"
	@echo "make lib, make lib-aarch64   build the core as a C library"
	@echo "make bench-arm        count aarch64 instructions a frame, by stage"
	@echo "make test-arm         run the C and Python tests under qemu-user; FULL=1 adds the slow ones"
	@echo "make test-systemd     install the bundle in an arm64 VM, and try the service there"
	@echo "make test-board       run those two side by side"

demo: $(VENV)/.pictures $(CORE)
	@$(BIN)/shift-edge demo --picture demo.png

test: test-packages $(VENV)/.dev $(CORE)
	$(MAKE) -C tests/core test
	$(BIN)/python -m pytest

lint: test-packages $(VENV)/.dev $(VENV)/.clang
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run -Werror $(C_FILES)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(MAKE) -C tests/core lint
	$(MAKE) -C examples

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict --site-dir $(CURDIR)/build/site

paper: $(VENV)/.tools $(CORE)
	$(BIN)/python benchmarks/paper.py $(ARGS)

bench: bench-packages $(VENV)/.dev $(VENV)/.peers $(CORE)
	$(BIN)/python benchmarks/speed.py $(ARGS)

bench-service bench-flight bench-link bench-length bench-safety: bench-%: $(VENV)/.dev $(CORE)
	$(BIN)/python benchmarks/$*.py $(ARGS)

format: $(VENV)/.dev $(VENV)/.clang
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(C_FILES)

clean:
	rm -rf $(VENV) $(CORE) demo.png build dist tests/core/build examples/build *.egg-info .mypy_cache .ruff_cache .pytest_cache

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

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(PIP) --editable '.[docs]'
	@touch $@

$(VENV)/.pictures: | $(VENV)/.plain
	$(PIP) 'matplotlib>=3.7'
	@touch $@

# In a folder of its own, which only `make bench` reads. Where it has no wheel, the rest can still run.
$(VENV)/.peers: | $(BIN)/pip
	-$(PIP) --upgrade --target $(VENV)/peers 'open3d-cpu>=0.20' && touch $@

$(VENV)/.clang: Makefile | $(BIN)/pip
	$(PIP) $(CLANG_TOOLS)
	@touch $@

# make reads a file's time before it runs the install that also builds the core, so ask again.
$(CORE): $(CORE_SOURCES) | $(VENV)/.plain
	@if [ ! -e $@ ] || [ -n "$$(find $(CORE_SOURCES) -maxdepth 0 -newer $@)" ]; then \
	  echo "Building the core"; $(BIN)/python setup.py --quiet build_ext --inplace && touch $@; \
	fi

# ---- System packages: installed if missing and permitted, and otherwise named. ----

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

# Debian's gcc brings the sanitizers with it. The libraries are for the C client in examples/, and pyrealsense2.
test-packages:
	@missing=; \
	command -v gcc >/dev/null || missing="$$missing gcc libc6-dev"; \
	command -v git >/dev/null || missing="$$missing git"; \
	command -v pkg-config >/dev/null || missing="$$missing pkg-config"; \
	pkg-config --exists libzmq 2>/dev/null || missing="$$missing libzmq3-dev"; \
	{ pkg-config --exists msgpack-c || pkg-config --exists msgpack; } 2>/dev/null || missing="$$missing libmsgpack-dev"; \
	$(PYTHON) -c 'import ctypes; ctypes.CDLL("libusb-1.0.so.0")' 2>/dev/null || missing="$$missing libusb-1.0-0"; \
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
