"""What PESQ does not see: the treble, the evenness of the floor, and sounds other than speech."""

import numpy as np
import soundfile as sf
import soxr
from scipy.signal import lfilter, windows

from neuroekf_cli import enhance
from tests.support import DEV, decibels, sample, white

NOTES = [(pitch, vibrato) for pitch in (200, 330, 440, 620, 800) for vibrato in (0, 0.03)]


def band(samples, rate, low, high):
    hz = np.fft.rfftfreq(len(samples), 1 / rate)
    return np.fft.irfft(np.fft.rfft(samples) * ((hz >= low) & (hz < high)), len(samples))


def treble_snr(clean, other, rate):
    return decibels(*(band(x, rate, 8000, 16000) for x in (clean, other - clean)))


def hiss_falls(speech, snr, **options):
    """In dB, below 8 kHz and above: just before speech at 48 kHz, just after it, and 3 s on."""
    power = np.convolve(speech**2, np.ones(480), "same")
    first, last = np.flatnonzero(power > 1e-3 * power.max())[[0, -1]]
    speech, second = speech[first:last], np.zeros(48000)
    talk = np.concatenate([second, speech, *[second] * 6, speech, second])
    noisy = talk + white(talk, speech.std() * 10 ** (-snr / 20))
    out, end = enhance(noisy, 48000, **options), 48000 + len(speech)
    spans = [slice(33600, 43200), slice(end + 4800, end + 14400), slice(end + 144000, end + 192000)]
    return np.array(
        [
            [decibels(*(band(x[span], 48000, *edges) for x in (noisy, out))) for span in spans]
            for edges in ((50, 7800), (8200, 24000))
        ]
    )


def held_note(pitch, vibrato):
    """Three seconds of "ah" at 16 kHz."""
    time = np.arange(48000) / 16000
    phase = 2 * np.pi * np.cumsum(pitch * (1 + vibrato * np.sin(2 * np.pi * 5.5 * time))) / 16000
    note = sum(np.sin(k * phase) / k for k in range(1, 7000 // pitch))
    for centre, width in ((730, 100), (1090, 110), (2440, 170)):
        radius = np.exp(-np.pi * width / 16000)
        note = lfilter([1], [1, -2 * radius * np.cos(2 * np.pi * centre / 16000), radius**2], note)
    return note * windows.tukey(len(note), 0.1)


def recorded_sounds():
    return {path.stem: sf.read(path) for path in sorted((DEV / "voices").iterdir())}


def level_lost(sound, rate, **options):
    """In dB: with no noise, and with noise 20 dB down by itself and after speech."""
    speech = soxr.resample(sample("clean"), 16000, rate)
    sound = sound.reshape(len(sound), -1).mean(1)
    sound = sound * speech.std() / sound.std()
    losses = [decibels(sound, enhance(sound, rate, **options))]
    for before in (speech[:0], speech):
        both = np.r_[before, sound]
        out = enhance(both + white(both, speech.std() / 10), rate, **options)
        losses.append(decibels(sound, out[len(before) :]))
    return np.array(losses)


def worst_half_second(sound, rate, speed, **options):
    """In dB, among those within 10 dB of the loudest."""
    given, step = (
        soxr.resample(sound.reshape(len(sound), -1).mean(1), rate, rate / speed),
        rate // 50,
    )
    before, after = (
        np.convolve(np.add.reduceat(x**2, range(0, len(x), step)), np.ones(25), "valid")
        for x in (given, enhance(given, rate, **options))
    )
    loud = before > before.max() / 10
    return 10 * np.log10(before[loud] / after[loud]).max()
