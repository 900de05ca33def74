#!/usr/bin/env bash
# Every subcommand on samples/, gated on its scores. Usage: smoke.sh OUTPUT_FOLDER
# With WITHOUT_EXTRAS=1 it needs neither PESQ nor PyTorch, and leaves out `train`.
set -euo pipefail
samples=$(cd "$(dirname "$0")/../samples" && pwd)
mkdir -p "$1" && cd "$1"
clean=$samples/clean.wav noisy=$samples/noisy.wav

run() { echo "neuroekf $*"; neuroekf "$@" --overwrite; }
gate() { run evaluate --no-dnsmos --clean "$1" --noisy "$2" --enhanced "$3" --require "$4"; }

neuroekf methods
run mix "$clean" --noise white --snr 3 -o white.wav
run identify "$clean" -o speech.npz --plot identify.png
run enhance white.wav --model speech.npz -o model.wav
gate "$clean" white.wav model.wav 'snr_gain>=5.5'
run enhance white.wav --method nar-ekf -o blind.wav
gate "$clean" white.wav blind.wav 'snr_gain>=6'
run enhance "$noisy" -o default.wav --plot enhance.png
gate "$clean" "$noisy" default.wav 'si_sdr_gain>=7'
run enhance "$noisy" --preset podcast -o podcast.wav
run evaluate --no-dnsmos --enhanced podcast.wav --require 'lufs>=-16.2' --require 'true_peak<=-1'
run compare "$noisy" --clean "$clean" --method lsa,dual-ekf,direct -o compare
gate "$clean" "$noisy" compare/lsa.wav 'si_sdr_gain>=5'
run lms "$samples/microphone.wav" --reference "$samples/loudspeaker.wav" -o lms.wav
gate "$clean" "$samples/microphone.wav" lms.wav 'snr_gain>=15'
run wiener white.wav -o wiener.wav
gate "$clean" white.wav wiener.wav 'snr_gain>=3'
run kalman "$samples/track.csv:measured" --model "$samples/motion.toml" --smooth -o kalman.csv
gate "$samples/track.csv:truth" "$samples/track.csv:measured" kalman.csv:x1 'snr_gain>=12'
run identify "$samples/plant.csv" --input u --structure armax --order 2
[ -z "${WITHOUT_EXTRAS:-}" ] || exit 0

gate "$clean" "$noisy" default.wav 'pesq_wb>=2.1'
run mix "$clean" --noise pink --snr -40 -o pink.wav
run train --speech "$clean" --noise pink.wav --minutes 0.05 --jobs 1 -o adapted.npz
run enhance "$noisy" --model adapted.npz -o adapted.wav
gate "$clean" "$noisy" adapted.wav 'si_sdr_gain>=7'
