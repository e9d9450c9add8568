#!/bin/sh
# Usage: build_library.sh PREFIX
# Builds the C library with CMake, using CC, CFLAGS and LDFLAGS from the environment, and installs it in PREFIX.
set -eu
prefix=$1
build=$prefix/objects
unset MAKEFLAGS

# CMake reads the environment only when it has no cache. Objects that are up to date are still reused.
rm -f "$build/CMakeCache.txt"
cmake -S c_core -B "$build" -DCMAKE_INSTALL_LIBDIR=lib >/dev/null
cmake --build "$build" --parallel "$(nproc)" >/dev/null
cmake --install "$build" --prefix "$(realpath "$prefix")" >/dev/null
echo "Built the C library in $prefix"
