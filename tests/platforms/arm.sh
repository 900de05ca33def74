#!/usr/bin/env bash
# The smoke test on Python for 64-bit ARM Linux, under QEMU. Usage: arm.sh WORK_FOLDER
source "$(dirname "$0")/common.sh"
require qemu-aarch64 micromamba python3
install linux-aarch64 aarch64-manylinux_2_28 libstdcxx sysroot_linux-aarch64=2.28

# ONNX Runtime crashes on the host's description of its processors. QEMU looks in the sysroot first.
sysroot=$out/python/aarch64-conda-linux-gnu/sysroot
mkdir -p "$sysroot/proc"
for ((core = 0; core < $(nproc --all); core++)); do
    printf '%s\t: %s\n' processor "$core" Features 'fp asimd' 'CPU implementer' 0x41 \
        'CPU architecture' 8 'CPU variant' 0x4 'CPU part' 0xd0c 'CPU revision' 1
    echo
done >"$sysroot/proc/cpuinfo"

smoke env PYTHONPATH="$root:$out/site" NUMBA_CACHE_DIR="$out/kernels" NUMBA_CPU_NAME=neoverse-n1 \
    qemu-aarch64 -cpu neoverse-n1 -L "$sysroot" -E LD_LIBRARY_PATH="$out/python/lib" \
    "$out/python/bin/python3.12"
echo "The smoke test passed on ARM."
