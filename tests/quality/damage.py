"""Damage of each kind, for the tests and the benchmarks of the repair stages."""

import io

import numpy as np
import soundfile as sf
import soxr
from scipy.signal import butter, fftconvolve, sosfilt, sosfiltfilt, welch

from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.protocol import Blueprint, Format
from neuroekf_cli.stages.repair.dehum.stage import Dehum
from neuroekf_cli.stages.settings import StageSettings

CLICKS = ("burst", "spike", "ring", "thump", "box", "crackle", "dropout")


def clip(clean, share):
    """(clean, clipped), both scaled so that `share` of the samples reach full scale."""
    clean = clean / np.quantile(np.abs(clean), 1 - share)
    return clean, np.clip(clean, -1, 1)


def add_clicks(clean, rate, kinds, seed=0):
    """Ten a second, of 0.1 to 1.5 ms, from the speech's peak to 26 dB below it.

    Crackle is 150 a second, 20 dB weaker and a sixth as long. Dropouts last 0.5 to 4 ms.
    """
    rng, damaged = np.random.default_rng(seed), clean.copy()
    count = round(len(clean) / rate * (150 if kinds == ["crackle"] else 10))
    for at in rng.integers(rate // 50, len(clean) - rate // 50, count):
        size = np.abs(clean).max() * 10 ** rng.uniform(-1.3, 0) * rng.choice([-1, 1])
        n = np.arange(max(1, int(rng.uniform(0.1, 1.5) * rate / 1000)))
        decay, hertz = np.exp(-4 * n / len(n)), rng.uniform(1000, 6000)
        click = {
            "burst": size * decay * rng.normal(size=len(n)),
            "spike": size * np.ones(rng.integers(1, 4)),
            "ring": size * decay * np.cos(2 * np.pi * (hertz * n / rate + rng.random())),
            "thump": size * decay,
            "box": size * np.full(len(n), 0.5),
            "crackle": size / 10 * rng.normal(size=max(1, len(n) // 6)),
            "dropout": -damaged[at : at + int(rng.uniform(0.5, 4) * rate / 1000)],
        }[rng.choice(kinds)]
        damaged[at : at + len(click)] += click
    return damaged


def synthetic_room(rate, seconds, channels=1, seed=0):
    """A direct sound, and a tail 6 dB stronger that falls 60 dB in `seconds`."""
    time = np.arange(round(seconds * rate))[:, None] / rate
    tail = np.random.default_rng(seed).normal(size=(len(time), channels)) * 1e-3 ** (time / seconds)
    response = 2 * tail / np.linalg.norm(tail, axis=0)
    response[0] = 1
    return response


def in_room(clean, rate, response, seed=0):
    """(the first 50 ms of the room, all of it with hiss 30 dB down), each (frames, channels)."""
    early = response[: np.abs(response[:, 0]).argmax() + rate // 20]
    dry, wet = (fftconvolve(clean[:, None], h, axes=0)[: len(clean)] for h in (early, response))
    hiss = np.random.default_rng(seed).normal(0, wet.std() * 10**-1.5, wet.shape)
    return 0.05 * dry / wet.std(), 0.05 * (wet + hiss) / wet.std()


def filtered(x, rate, kind, hertz, order=1):
    return sosfilt(butter(order, hertz, kind, fs=rate, output="sos"), x)


def buzz(like, rate, hertz=50, drift=0.0, db=-12, orders=range(1, 61)):
    """Hum at this level against `like`. Its frequency swings by `drift` every 17 s."""
    rng, time = np.random.default_rng(0), np.arange(len(like)) / rate
    phase = 2 * np.pi * np.cumsum(hertz * (1 + drift * np.sin(2 * np.pi * time / 17))) / rate
    orders = [k for k in orders if k * hertz < 0.45 * rate]
    hum = sum(k**-0.7 * np.sin(k * phase + rng.uniform(0, 7)) for k in orders)
    return hum * (like.std() / hum.std() * 10 ** (db / 20))


def with_gaps(x, rate):
    """Three in 2 s, of 20, 40 and 60 ms."""
    lost = x.copy()
    for number, first in enumerate(range(rate // 2, len(x) - 2 * rate // 5, 2 * rate // 3)):
        lost[first : first + rate // 50 * (1 + number % 3)] = 0
    return lost


def with_pops(clean, rate, hertz=70):
    """A thump at a word's onset every 2 s."""
    popped, time = clean.copy(), np.arange(rate // 11) / rate
    pop = np.sin(2 * np.pi * hertz * time * (1 - 3 * time)) * np.exp(-time / 0.025)
    for first in range(rate // 4, len(clean) - rate, 2 * rate):
        first += np.argmax(np.abs(clean[first:]) > 1.6 * clean.std()) - rate // 100
        popped[first : first + len(pop)] += 10 * clean.std() * pop * (1 - np.exp(-time / 0.003))
    return popped


def bass(x, rate):
    return sosfiltfilt(butter(8, 150, fs=rate, output="sos"), x)


def sibilance(x, rate):
    return sosfiltfilt(butter(2, [5000, min(9000, 0.49 * rate)], "band", fs=rate, output="sos"), x)


def spectral_distance(x, clean, rate):
    """The rms difference of long-term third-octave levels from 100 Hz to 12.8 kHz, level apart."""
    edges = 100 * 2 ** (np.arange(22) / 3)
    hertz, powers = welch(np.array([x, clean]), rate, nperseg=rate // 16)
    bands = np.add.reduceat(powers, np.searchsorted(hertz, edges[edges < rate / 2]), axis=1)[:, :-1]
    return np.std(10 * np.log10(bands[0] / bands[1]))


def without_hum(samples, rate):
    """For (frames, channels): what `--dehum` alone makes of it, and its report."""
    blueprint = Blueprint(Format(rate, samples.shape[1]), StageSettings())
    stage = Dehum(blueprint)
    return Chain({"dehum": stage}, blueprint.format).run_array(samples), stage.report()


def phone_buzz(like, rate, db=-4, ppm=0, corner=100, calls=(3, 6)):
    """A mobile phone's. It pages in bursts of four frames from 1 s on, and then makes a call."""
    fine = 384000
    time = np.arange(len(like) * fine // rate + 99) / fine
    frames, way = np.divmod((time + 0.0017) * (1 + ppm / 1e6) * 26 / 0.12, 1)
    paging = (time > 1) & (time < calls[0]) & (frames % 51 < 4)
    calling = (time > calls[0]) & (time < calls[1]) & (frames % 26 != 25)
    pulses = soxr.resample((way < 1 / 8) * (paging | calling) * 1.0, fine, rate)[: len(like)]
    pulses = filtered(filtered(pulses, rate, "high", corner), rate, "low", min(6000, 0.4 * rate), 2)
    during = pulses[round(calls[0] * rate) : round(calls[1] * rate)]
    return pulses * like.std() / during.std() * 10 ** (db / 20)


def as_mp3(x, rate):
    file = io.BytesIO()
    options = {"bitrate_mode": "CONSTANT", "compression_level": 0.65}  # 128 kb/s.
    sf.write(file, x, rate, format="MP3", **options)
    file.seek(0)
    coded = sf.read(file)[0]
    return coded[find_delay(x, coded, 3000) :][: len(x)]


COPIES = {
    "mp3": as_mp3,
    "dull": lambda x, rate: filtered(x, rate, "low", 11000, 8),
    "from 16 kHz": lambda x, rate: soxr.resample(soxr.resample(x, rate, 16000), 16000, rate),
}


def over_a_line(x, rate, subtype="ULAW", band=(300, 3400)):
    """Through a filter, and one of libsndfile's encodings at 8 kHz. The default is G.711."""
    passed = sosfilt(butter(6, band, "band", fs=rate, output="sos"), x) if band else x
    sf.write(stored := io.BytesIO(), soxr.resample(passed, rate, 8000), 8000, subtype, format="WAV")
    return soxr.resample(sf.read(io.BytesIO(stored.getvalue()))[0], 8000, rate)[: len(x)]


def telephoned(x, rate):
    """From 300 to 3,400 Hz, with no delay."""
    hertz = np.fft.rfftfreq(len(x), 1 / rate)
    return np.fft.irfft(
        np.fft.rfft(x) * np.interp(hertz, (260, 320, 3300, 3500), (0, 1, 1, 0)), len(x)
    )
