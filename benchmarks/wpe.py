"""nara-wpe, on the whole file at once. Runs in the peers' environment.

Usage: python wpe.py FRAME,TAPS,DELAY OUTPUT_FOLDER FILE...    (frames overlap by three quarters)
"""

import sys
from pathlib import Path

import soundfile as sf
from nara_wpe.utils import istft, stft
from nara_wpe.wpe import wpe_v8

size, taps, delay = map(int, sys.argv[1].split(","))
for path in map(Path, sys.argv[3:]):
    samples, rate = sf.read(path, always_2d=True)
    spectra = stft(samples.T, size, size // 4).transpose(2, 0, 1)
    dry = wpe_v8(spectra, taps, delay, iterations=3, psd_context=1).transpose(1, 2, 0)
    dry = istft(dry, size, size // 4).T[: len(samples)]
    sf.write(Path(sys.argv[2], path.name), dry, rate, "FLOAT")
