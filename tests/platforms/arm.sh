#!/usr/bin/env bash
# The smoke test on Python for 64-bit ARM Linux, under QEMU. Usage: arm.sh WORK_FOLDER
source "$(dirname "$0")/common.sh"
require qemu-aarch64 micromamba python3
install linux-aarch64 aarch64-manylinux_2_28 libstdcxx sysroot_linux-aarch64=2.28
# Numba asks the system for the processor's name, and would be told the host's.
smoke env PYTHONPATH="$root:$out/site" NUMBA_CACHE_DIR="$out/kernels" NUMBA_CPU_NAME=neoverse-n1 \
    qemu-aarch64 -cpu neoverse-n1 -L "$out/python/aarch64-conda-linux-gnu/sysroot" \
    -E LD_LIBRARY_PATH="$out/python/lib" "$out/python/bin/python3.12"
echo "The smoke test passed on ARM."
