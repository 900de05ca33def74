#!/usr/bin/env bash
# The smoke test on Python for 64-bit Windows, under Wine. Usage: windows.sh WORK_FOLDER
source "$(dirname "$0")/common.sh"
require wine micromamba python3
install win-64 x86_64-pc-windows-msvc

# Wine 8 needs Microsoft's C runtime in place of its own, and a Python that does without WMI.
export WINEPREFIX=$out/wine WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b;mscoree,mshtml="
export OPENBLAS_NUM_THREADS=1  # With more, NumPy's matrix product crashes under Wine.
[ -d "$WINEPREFIX" ] || wine winecfg -v win10
rm -f "$out/python/DLLs/_wmi.pyd"
smoke env PYTHONPATH="Z:$root;Z:$out/site" NUMBA_CACHE_DIR="Z:$out/kernels" \
    WINEPATH="Z:$out/python/Library/bin" wine "$out/python/python.exe"

echo "What differs on Windows: patterns, workers, and a pipe that closes."
rm -rf "$out/own" && mkdir "$out/own" && cd "$out/own" && exec </dev/null
cp "$root/samples/noisy.wav" 'take[1].wav' && cp "$root/samples/clean.wav" take1.wav
neuroekf enhance 'take[1].wav' --method lsa 2>&1 | cat
test -f 'take[1].enhanced.wav' -a ! -e take1.enhanced.wav
neuroekf enhance 'take*.wav' --method lsa -o batch --format flac --jobs 2 2>&1 | cat
test -f batch/take1.flac -a -f 'batch/take[1].flac'
complaints=$({ neuroekf enhance take1.wav --method lsa -o - | head -c 100 >/dev/null; } 2>&1 || true)
[ -z "$complaints" ] || { echo "$complaints" >&2; exit 1; }
echo "The smoke test passed under Wine."
