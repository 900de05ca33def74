"""What every stage promises. A new method or stage in the registry is held to all of it."""

import gc
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neuroekf_cli import Stream, enhance
from neuroekf_cli.stages.registry import METHODS, PRESETS, STEPS
from tests.quality.damage import buzz, filtered, telephoned, with_pops
from tests.support import pipeline_for, sample, white

OPTIONS = {
    **{name: {"method": name} for name in METHODS},
    **{name: {name: True, "max_reduction": 0} for name in STEPS},
    **{name: {"preset": name} for name in PRESETS},
}
pytestmark = [
    pytest.mark.parametrize("options", list(OPTIONS.values()), ids=list(OPTIONS)),
    pytest.mark.filterwarnings("ignore::neuroekf_cli.NeuroEKFWarning"),
]


def cuts(options):
    steps = PRESETS[options["preset"]].steps if "preset" in options else options
    return any(STEPS[name].cuts for name in steps.keys() & STEPS.keys())


def with_gaps(x, rate):
    return x * ((np.arange(len(x)) + rate // 4) % (rate // 2) >= rate // 50)


def with_pause(x, rate):
    return np.r_[np.zeros(rate), x[rate // 2 : rate], np.zeros(3 * rate // 2), x[rate:]]


def harsh(x, rate):
    return x + 4 * filtered(x, rate, "high", 0.3 * min(rate, 16000), 4)


OWN_DAMAGE = {  # For the stages that rightly leave clipping, clicks and hiss as they are.
    "fill_gaps": with_gaps,
    "dehum": lambda x, rate: x + buzz(x, rate, orders=range(1, 9)),
    "depop": with_pops,
    "deess": harsh,
    "extend": telephoned,
    "tone": lambda x, rate: filtered(x, rate, "high", 800, 2),
    "trim": with_pause,
    "shorten_pauses": with_pause,
    "split": with_pause,
    "dataset": with_pause,
}


def lowest_rate(options):
    """Sibilants lie above what 8 kHz holds, and the extender would raise that rate."""
    return 16000 if {"deess", "extend"} & options.keys() else 8000


def damaged(rate, options):
    """Speech that gives the stage something to do."""
    clean = sample("clean", rate)
    if own := OWN_DAMAGE.get(options.get("preset") or next(iter(options))):
        noisy = own(clean, rate)
        return noisy + white(noisy, 3e-4) * (noisy != 0 if own is with_gaps else 1)
    noisy = np.clip(clean + white(clean, 0.003), -0.3, 0.3)
    noisy[rate // 3 :: rate // 2] += 0.2
    return noisy.clip(-0.3, 0.3)


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (44100, 2)])
def test_the_output_lines_up_with_the_input(options, rate, channels):
    rate = max(rate, lowest_rate(options))
    frames = 4 * rate if cuts(options) else 3 * rate // channels
    frames = max(frames, 2 * rate * ("dehum" in options))  # Less is too little to tell hum by.
    noisy = np.outer(damaged(rate, options)[: frames + 1], [1, 0.5][:channels])
    noisy.flags.writeable = False
    pipeline = pipeline_for(rate, channels, **options)
    chain = pipeline.chain
    enhanced, kept = chain.run_array(noisy), np.arange(len(noisy))
    for start, end in reversed(pipeline.time_map.cuts):
        kept = np.delete(kept, slice(round(start * rate), round(end * rate)))
    assert (len(kept) < len(noisy)) == cuts(options)
    mono = "preset" in options and PRESETS[options["preset"]].mono
    assert chain.output.channels in ((1, channels) if mono else (channels,))
    noisy = noisy[kept, : chain.output.channels]
    assert enhanced.shape == noisy.shape and not np.allclose(enhanced, noisy)
    for ours, given in zip(enhanced.T, noisy.T, strict=True):
        assert max(range(-5, 6), key=lambda shift: np.roll(ours, shift) @ given) == 0


def test_block_size_does_not_matter_and_latency_holds(options):
    rate, buffer = lowest_rate(options), np.empty(5000)
    stream, rng, parts, sent = Stream(rate, **options), np.random.default_rng(0), [], 0
    noisy = np.tile(damaged(rate, options), 1 if "method" in options else 3)
    while sent < len(noisy):
        block = noisy[sent : sent + rng.choice([0, 1, 7, 128, 1000, 5000])]
        buffer[: len(block)], sent = block, sent + len(block)  # As a sound card reuses its buffer.
        parts.append(stream.process(buffer[: len(block)]))
        assert sent - sum(map(len, parts)) <= stream.latency
    joined = np.concatenate([*parts, stream.flush()])
    assert_allclose(joined, enhance(noisy, rate, **options), atol=1e-5)


@pytest.mark.parametrize("frames", [1, 300, 4000])
def test_short_recordings_and_silence_keep_their_length(options, frames):
    rate = lowest_rate(options)
    word = enhance(damaged(rate, options)[4000:][:frames], rate, **options)
    silence = enhance(np.zeros(frames), rate, **options)
    if "split" in options:  # Only speech makes a clip.
        assert len(word) <= frames and not len(silence)
    else:
        assert word.shape == silence.shape == (frames,) and not silence.any()


@pytest.mark.slow
def test_memory_does_not_grow_with_length(options):
    """Counts what is held between blocks: a minute more would be 3.8 MB.

    Four blocks are a whole number of the longest windows, so both counts meet them equally full.
    """
    block, held = np.resize(damaged(8000, options), 57344)[:, None], []

    def blocks():
        for _ in range(24):
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
            yield block.copy()

    pipeline = pipeline_for(8000, 1, **options)
    enhance(block, 8000, **options)  # Compiling is slow while it is traced.
    gc.freeze()  # Or each collection would walk all that earlier tests have imported.
    tracemalloc.start()
    try:
        given = sum(map(len, pipeline.chain.run(blocks())))
        cut = sum(end - start for start, end in pipeline.time_map.cuts)
        assert given == (24 * len(block) - round(8000 * cut)) * pipeline.output.rate // 8000
    finally:
        tracemalloc.stop()
        gc.unfreeze()
    assert max(held[-4:]) < max(held[12:16]) + 1e6
