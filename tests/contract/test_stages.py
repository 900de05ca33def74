"""What every stage promises. A new method or stage in the registry is held to all of it."""

import gc
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neuroekf_cli import Stream, enhance
from neuroekf_cli.api.enhance import checked_options
from neuroekf_cli.stages.registry import METHODS, PRESETS, STEPS
from tests.support import sample, white

REQUESTS = {
    **{name: {"method": name} for name in METHODS},
    **{name: {name: True, "max_reduction": 0} for name in STEPS},
    **{name: {"preset": name} for name in PRESETS},
}
pytestmark = [
    pytest.mark.parametrize("options", list(REQUESTS.values()), ids=list(REQUESTS)),
    pytest.mark.filterwarnings("ignore::neuroekf_cli.NeuroEKFWarning"),
]


def damaged(rate):
    """Speech that gives every stage something to do."""
    clean = sample("clean", rate)
    noisy = np.clip(clean + white(clean, 0.003), -0.3, 0.3)
    noisy[rate // 3 :: rate // 2] += 0.2
    return noisy.clip(-0.3, 0.3)


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (44100, 2)])
def test_the_output_lines_up_with_the_input(options, rate, channels):
    noisy = np.outer(damaged(rate)[: 3 * rate // channels + 1], [1, 0.5][:channels])
    noisy.flags.writeable = False
    enhanced = enhance(noisy, rate, **options)
    assert enhanced.shape == noisy.shape and not np.allclose(enhanced, noisy)
    for ours, given in zip(enhanced.T, noisy.T, strict=True):
        assert max(range(-5, 6), key=lambda shift: np.roll(ours, shift) @ given) == 0


def test_block_size_does_not_matter_and_latency_holds(options):
    stream, rng, parts, sent = Stream(8000, **options), np.random.default_rng(0), [], 0
    noisy, buffer = np.tile(damaged(8000), 1 if "method" in options else 3), np.empty(5000)
    while sent < len(noisy):
        block = noisy[sent : sent + rng.choice([0, 1, 7, 128, 1000, 5000])]
        buffer[: len(block)], sent = block, sent + len(block)  # As a sound card reuses its buffer.
        parts.append(stream.process(buffer[: len(block)]))
        assert sent - sum(map(len, parts)) <= stream.latency
    joined = np.concatenate([*parts, stream.flush()])
    assert_allclose(joined, enhance(noisy, 8000, **options), atol=1e-5)


@pytest.mark.parametrize("frames", [1, 300, 4000])
def test_short_recordings_and_silence_keep_their_length(options, frames):
    assert enhance(damaged(8000)[4000:][:frames], 8000, **options).shape == (frames,)
    silence = enhance(np.zeros(frames), 8000, **options)
    assert silence.shape == (frames,) and not silence.any()


@pytest.mark.slow
def test_memory_does_not_grow_with_length(options):
    """Counts what is held between blocks: a minute more would be 3.8 MB."""
    block, held = damaged(8000)[:40000, None], []

    def blocks():
        for _ in range(24):
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
            yield block.copy()

    chain = checked_options(**options).create(8000, 1)
    enhance(block, 8000, **options)  # Compiling is slow while it is traced.
    tracemalloc.start()
    try:
        assert sum(map(len, chain.run(blocks()))) == 24 * len(block)
    finally:
        tracemalloc.stop()
    assert max(held[-6:]) < max(held[6:12]) + 1e6
