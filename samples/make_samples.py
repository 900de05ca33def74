"""Make the clips in this folder. The voice is Piper's LJSpeech, whose data is public domain.

Piper is GPL, so run this in an environment of its own:

    pip install piper-tts huggingface_hub soundfile soxr scipy
    python samples/make_samples.py
"""

from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf
import soxr
from scipy.signal import butter, fftconvolve, lfilter, sosfiltfilt

HERE, RATE = Path(__file__).parent, 16000
VOICE = "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx"
NEAR = "We recorded this interview beside a busy road. Can you still follow what she says?"
FAR = "Good morning, this is the harbour office. The evening ferry leaves at six, from pier four."


def speak(voice: Any, text: str) -> np.ndarray:
    pause = np.zeros(int(0.4 * RATE))
    parts = [pause]
    for sentence in voice.synthesize(text):
        parts += [soxr.resample(sentence.audio_float_array, sentence.sample_rate, RATE), pause]
    speech = np.concatenate(parts)
    return speech * 0.06 / speech.std()


def street(size: int, rng: np.random.Generator) -> np.ndarray:
    """Rumble that swells, hiss and mains hum, at unit rms."""
    time = np.arange(size) / RATE
    rumble = lfilter([0.3], [1, -0.93], rng.normal(size=size)) * (1 + 0.4 * np.sin(1.3 * time))
    hum = sum(np.sin(2 * np.pi * 100 * k * time) / k for k in (1, 2, 3))
    noise = rumble + 0.2 * rng.normal(size=size) + 0.25 * hum
    return noise / noise.std()


def write_full_band() -> None:
    """The same voice at 48 kHz, in a street with hiss and keys.

    Piper has next to no treble, so that is noise which follows the voice's top octave.
    """
    rng, clean = (
        np.random.default_rng(1),
        soxr.resample(sf.read(HERE / "clean.wav")[0], RATE, 48000),
    )
    top = sosfiltfilt(butter(6, [5000, 7500], "bandpass", fs=48000, output="sos"), clean)
    envelope = np.sqrt(np.convolve(top**2, np.hanning(481) / 240, "same"))
    air = sosfiltfilt(
        butter(8, 7800, "highpass", fs=48000, output="sos"), rng.normal(size=len(top))
    )
    air = sosfiltfilt(butter(2, 12000, fs=48000, output="sos"), air)
    clean += 0.5 * envelope * air / air.std()
    strokes = (rng.random(len(clean)) < 5 / 48000) * rng.uniform(0.4, 1, len(clean))
    keys = lfilter([1], [1, -0.995], strokes) * rng.normal(size=len(clean))
    low = soxr.resample(street(len(clean) // 3, rng), RATE, 48000)
    noisy = clean + 0.015 * low + 0.004 * rng.normal(size=len(clean)) + 0.15 * keys
    for name, samples in (("clean", clean), ("noisy", noisy)):
        sf.write(HERE / f"{name}-48k.flac", np.round(samples * 32768).astype(np.int16), 48000)


def main() -> None:
    from huggingface_hub import hf_hub_download
    from piper import PiperVoice

    model, settings = (hf_hub_download("rhasspy/piper-voices", VOICE + s) for s in ("", ".json"))
    voice, rng = PiperVoice.load(model, settings), np.random.default_rng(0)
    clean = speak(voice, NEAR)
    loudspeaker = np.resize(speak(voice, FAR), len(clean)) + 1e-3 * rng.normal(size=len(clean))
    room = np.r_[np.zeros(1200), rng.normal(size=800) * np.exp(-np.arange(800) / 150)]
    echo = fftconvolve(loudspeaker, room)[: len(clean)]
    clips = {
        "clean": clean,
        "noisy": clean + street(len(clean), rng) * 0.06 * 10 ** (-5 / 20),
        "loudspeaker": loudspeaker,
        "microphone": clean + echo * 0.06 / echo.std(),
    }
    for name, samples in clips.items():
        sf.write(HERE / f"{name}.wav", np.round(samples * 32768).astype(np.int16), RATE)
    write_full_band()
    position = 0.02 * np.arange(300) + np.cumsum(np.cumsum(rng.normal(0, 1e-3, 300)))
    track = np.c_[position, position + rng.normal(0, 0.5, 300)]
    np.savetxt(HERE / "track.csv", track, "%.4f", ",", header="truth,measured", comments="")
    u = rng.choice([-1.0, 1.0], 600)
    y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u)
    y += lfilter([1, -0.6], [1, -1.5, 0.7], rng.normal(0, 0.3, 600))
    np.savetxt(HERE / "plant.csv", np.c_[u, y], "%.4f", ",", header="u,y", comments="")


if __name__ == "__main__":
    main()
