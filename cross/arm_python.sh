#!/bin/sh
# An arm64 Python under qemu-user, with the built wheel. `make test-arm` copies this to build/aarch64/python.
# ARM_CPU names the CPU to emulate.
here=$(dirname "$(readlink -f "$0")")
# -0 makes this script sys.executable. PYTHONSAFEPATH keeps a checkout from hiding the wheel.
exec qemu-aarch64 -L "$here/sysroot" -cpu "${ARM_CPU:-cortex-a53}" -0 "$here/python" \
  -E PYTHONHOME="$here/sysroot/usr" -E PYTHONPATH="$here/site/wheel:$here/site/dependencies" -E PYTHONSAFEPATH=1 \
  -E OPENBLAS_NUM_THREADS=1 -U OPENBLAS_CORETYPE -U OPENBLAS_L2_SIZE -U PYTHONDONTWRITEBYTECODE \
  "$here/sysroot/usr/bin/python3.11" "$@"
