#!/usr/bin/env bash
# The tests of formats on the newest Python that has wheels, which gets another PyAV and FFmpeg.
set -euo pipefail
cd "$(dirname "$0")/../.."
python=$1/bin/python

[ -x "$python" ] || micromamba create --quiet --yes --prefix "$(realpath -m "$1")" -c conda-forge python=3.14 pip
"$python" -m pip install --quiet --only-binary :all: -e . pytest pytest-xdist hypothesis
"$python" -m pytest ${PARALLEL---numprocesses auto --maxprocesses 8 --dist worksteal} \
  tests/cli/test_{every_format,formats,metadata,round_trip,table_sources,tracks,whole_recordings}.py
