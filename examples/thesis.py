"""The thesis experiment: 39,000 samples at 8 kHz and rms 0.1, in white noise of variance 0.005.

Usage: python -m examples.thesis SPEECH_FILE OUTPUT_FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import soundfile as sf
import soxr

from examples.commands import neuroekf
from neuroekf_cli.plots.curves import Panel, panels

RATE, SAMPLES, RMS, NOISE_VAR = 8000, 39000, 0.1, 0.005
LITERAL = {"jacobian": "secant", "q": 5e-6, "p0": 1e6}


def repairs(residual_variance: float) -> dict[str, tuple[str, float, dict[str, object]]]:
    """From the thesis's filter to ours, one change at a time: model, lag and settings."""
    fixed: dict[str, object] = {"q": residual_variance}
    return {
        "the thesis's filter": ("thesis", 0, LITERAL),
        "central differences": ("thesis", 0, {"q": 5e-6}),
        "linear path and Levenberg-Marquardt": ("speech", 0, {"q": 5e-6}),
        "q = the residual variance": ("speech", 0, fixed),
        "smoothing, lag 16": ("speech", 2, fixed),
        "q follows the speech (the default)": ("speech", 2, {}),
    }


def prepare(samples: np.ndarray, rate: int) -> np.ndarray:
    speech = np.resize(soxr.resample(samples, rate, RATE), SAMPLES)
    return speech * RMS / speech.std()


def draw(folder: Path, estimate: str) -> None:
    names = {"clean": "clean.wav", "noisy": "noisy.wav", "estimate": estimate}
    signals = {name: sf.read(folder / file)[0] for name, file in names.items()}
    at = max(0, int(np.abs(signals["clean"]).argmax()) - 150)
    close = {name: x[at : at + 300] for name, x in signals.items()}
    rows = []
    for name in signals:
        rows += [
            Panel(name, {name: signals[name]}),
            Panel(f"{name}, close up", {name: close[name]}, start=at),
        ]
    rows += [Panel("overlay", {name: signals[name] for name in ("noisy", "clean", "estimate")})]
    rows += [Panel("overlay, close up", close, start=at)]
    (folder / "signals.png").write_bytes(panels(rows, columns=2))


def main(speech: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    samples, rate = sf.read(speech, always_2d=True)
    sf.write(folder / "clean.wav", prepare(samples[:, 0], rate), RATE, "FLOAT")
    neuroekf(folder, f"mix clean.wav --noise-var {NOISE_VAR} -o noisy.wav")
    theirs = "identify clean.wav --trainer momentum --no-linear-path"
    neuroekf(folder, f"{theirs} --passes 1 --learning-rate 0.0005 --plot badly-trained.png")
    neuroekf(folder, f"{theirs} -o thesis.npz --plot momentum.png")
    report = neuroekf(folder, "identify clean.wav -o speech.npz --plot well-trained.png")
    gains = {}
    for step, (name, (model, lag, settings)) in enumerate(
        repairs(report["residual_variance"]).items()
    ):
        flags = " ".join(f"--set {key}={value}" for key, value in settings.items())
        estimate = f"step-{step}.wav"
        common = f"--model {model}.npz --noise-var {NOISE_VAR} --lag {lag}"
        neuroekf(folder, f"enhance noisy.wav {common} {flags} -o {estimate}")
        scores = neuroekf(
            folder, f"evaluate --clean clean.wav --noisy noisy.wav --enhanced {estimate}"
        )
        gains[name] = scores["mean"]["snr_gain"]
    draw(folder, estimate)
    noisy, *rows = neuroekf(
        folder, "compare noisy.wav --clean clean.wav -o blind --plot spectrograms.png"
    )["methods"]
    gains |= {f"blind {row['method']}": row["snr"] - noisy["snr"] for row in rows}
    print("\nSNR gain, dB")
    for name, gain in gains.items():
        print(f"{name:40}{gain:6.1f}")
    print(f"\nThe plots are in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
