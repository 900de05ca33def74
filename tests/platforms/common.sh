# Sourced by the scripts beside it. Their one argument is the work folder.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
mkdir -p "$1/bin"
out=$(cd "$1" && pwd)

require() {
    for program; do
        command -v "$program" >/dev/null ||
            { echo "$program is missing. See docs/reference/platforms.md." >&2; exit 1; }
    done
}

# install CONDA_PLATFORM WHEEL_PLATFORM [CONDA_PACKAGE...]: Python, and the core dependencies.
install() {
    [ "$out/installed" -nt "$root/pyproject.toml" ] && return
    [ -d "$out/python" ] || CONDA_OVERRIDE_GLIBC=2.28 micromamba create --quiet --yes --no-pyc \
        --prefix "$out/python" --platform "$1" --override-channels -c conda-forge python=3.12 "${@:3}"
    [ -x "$out/tools/bin/uv" ] || { python3 -m venv "$out/tools" && "$out/tools/bin/pip" install -q uv; }
    # pip would judge the dependencies' conditions by the system that it runs on.
    "$out/tools/bin/uv" pip install --quiet --python "$out/tools" --python-version 3.12 \
        --python-platform "$2" --only-binary :all: --target "$out/site" -r "$root/pyproject.toml"
    touch "$out/installed"
}

# formats: each library's writer and reader, with a title for mutagen to carry.
formats() {
    mkdir -p "$out/formats" && cd "$out/formats"
    { cat "$root/samples/noisy.wav"; printf 'LIST\22\0\0\0INFOINAM\6\0\0\0Memo1\0'; } >0.wav
    local last=0.wav kind
    for kind in m4a mp3 ogg webm wma flac wav; do
        neuroekf enhance "$last" --method lsa --max-reduction 0 -o "1.$kind" --overwrite
        last=1.$kind
    done
    grep -q Memo1 1.wav
    neuroekf evaluate --no-dnsmos --clean 0.wav --enhanced 1.wav --require 'snr>=10'
}

# smoke COMMAND...: the smoke test, with COMMAND as its Python. Leaves `neuroekf` on the PATH.
smoke() {
    printf '#!/usr/bin/env bash\nexec %s-m neuroekf_cli "$@"\n' "$(printf '%q ' "$@")" >"$out/bin/neuroekf"
    chmod +x "$out/bin/neuroekf"
    export PATH="$out/bin:$PATH"
    # Under Wine, Python starts only if its output goes to a pipe or a terminal.
    "$@" -c 'import platform, sys; print(sys.platform, platform.machine(), sys.version)' 2>&1 </dev/null | cat
    WITHOUT_EXTRAS=1 bash "$root/tests/smoke.sh" "$out/smoke" 2>&1 </dev/null | cat
    (formats) 2>&1 </dev/null | cat
}
