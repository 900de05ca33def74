"""Speech as it really comes: stammered, over a radio, clipped, or through a codec."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import soxr
from numpy.random import Generator
from scipy.signal import butter, sosfilt

Codec = tuple[str, int, tuple[int, ...]]  # The encoder, its sample rate, and its bit rates.
_CODECS = (
    ("libopus", 16000, (6000, 8000, 12000)),
    ("libopus", 8000, (6000, 8000)),
    ("libmp3lame", 16000, (8000, 16000, 24000)),
    ("libmp3lame", 8000, (8000, 16000)),
    ("aac", 16000, (12000, 20000)),
)


def stammered(rng: Generator, speech: np.ndarray, rate: int) -> np.ndarray:
    """With its sharpest fricative held for up to 1.8 s. The length stays."""
    size = rate // 25
    frames = speech[: len(speech) // size * size].reshape(-1, size)
    spectra = np.abs(np.fft.rfft(frames * np.hanning(size))) ** 2
    low, high = spectra[:, :100].sum(1), spectra[:, 140:].sum(1)  # The bins are 25 Hz wide.
    sharpest = int((high - low)[: 2 * len(frames) // 3].argmax())
    if high[sharpest] <= 2 * low[sharpest]:
        return speech
    hiss = np.fft.rfft(rng.standard_normal(int(rate * rng.uniform(0.3, 1.8))))
    envelope = np.convolve(spectra[sharpest], np.hanning(13), "same")
    places = np.linspace(0, len(envelope) - 1, len(hiss))
    held = np.fft.irfft(hiss * np.interp(places, np.arange(len(envelope)), envelope) ** 0.5)
    edges = np.minimum(np.arange(len(held)), np.arange(len(held))[::-1])
    held *= np.minimum(1, edges / (rate * rng.uniform(0.01, 0.1)))
    held *= frames[sharpest].std() / held.std() * 2 ** rng.uniform(-0.3, 1.5)
    before = speech[: sharpest * size].copy()
    if rng.random() < 0.5:  # It starts a word, after a pause.
        before[-int(rate * rng.uniform(0.2, 0.7)) :] = 0
    return np.concatenate([before, held, speech[sharpest * size :]], dtype="f")[: len(speech)]


def over_radio(rng: Generator, speech: np.ndarray, rate: int, hiss: float = 0) -> np.ndarray:
    """A narrow band, driven into saturation together with `hiss` times as much noise."""
    edges = [rng.uniform(200, 600), rng.uniform(2200, 3600)]
    band = butter(rng.integers(2, 7), edges, "band", fs=rate, output="sos")
    narrow = sosfilt(band, speech)
    narrow /= narrow.std() + 1e-9
    if hiss:
        narrow += hiss * sosfilt(band, rng.standard_normal(len(speech)))
    driven = sosfilt(band, np.tanh(10 ** rng.uniform(-0.5, 0.9) * narrow))
    return (driven * speech.std() / (driven.std() + 1e-9)).astype("f")


def clipped(rng: Generator, speech: np.ndarray) -> np.ndarray:
    limit = speech.std() * 10 ** rng.uniform(-0.8, 0.3)
    return np.clip(speech, -limit, limit)


def coded(
    rng: Generator, speech: np.ndarray, rate: int, codecs: Sequence[Codec] = _CODECS
) -> np.ndarray:
    """After a lossy codec at a low bit rate, which may delay it a little."""
    import av

    name, own_rate, bit_rates = codecs[int(rng.integers(len(codecs)))]
    encoder = av.CodecContext.create(name, "w")
    assert isinstance(encoder, av.AudioCodecContext) and encoder.codec.audio_formats
    encoder.sample_rate, encoder.layout = own_rate, "mono"
    encoder.format, encoder.bit_rate = encoder.codec.audio_formats[0], int(rng.choice(bit_rates))
    samples = soxr.resample(0.5 * speech / (np.abs(speech).max() + 1e-9), rate, own_rate)
    frame = av.AudioFrame.from_ndarray(samples.astype("f")[None], "flt", "mono")
    frame.sample_rate = own_rate
    packets = [*encoder.encode(frame), *encoder.encode(None)]
    decoder = av.CodecContext.create(encoder.codec.canonical_name, "r")
    assert isinstance(decoder, av.AudioCodecContext)
    decoder.extradata, decoder.layout = encoder.extradata, "mono"
    decoder.sample_rate = own_rate
    frames = [frame for packet in packets for frame in decoder.decode(packet)]
    decoded = np.concatenate([frame.to_ndarray()[0] for frame in frames], dtype="f")
    return np.resize(soxr.resample(decoded, frames[0].sample_rate, rate), len(speech))
