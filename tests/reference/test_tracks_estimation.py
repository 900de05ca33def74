"""The parts of the work on several microphones, each against what it must give."""

import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from neuroekf_cli.stages.tracks import activity
from neuroekf_cli.stages.tracks.clocks import Clock, match
from neuroekf_cli.stages.tracks.path import BLOCK_HOPS, BleedPath
from neuroekf_cli.stages.tracks.sketch import RATE, Sketch
from tests.support import decibels

CLOCKS = st.builds(Clock, st.floats(-300, 300), st.floats(-2e-4, 2e-4))


@given(CLOCKS, CLOCKS, st.floats(0, 36000))
def test_clocks_compose_and_invert(first, second, time):
    assert first.then(second).at(time) == pytest.approx(second.at(first.at(time)), abs=1e-9)
    assert first.inverse().at(first.at(time)) == pytest.approx(time, abs=1e-9)


def test_ringing_matches_its_recursion():
    power = np.random.default_rng(0).exponential(size=(700, 3)) ** 6
    held, expected = np.zeros(3), []
    for t in range(len(power)):
        held = np.maximum(power[t : t + 3].max(0), held * np.exp(-0.28))
        expected.append(held)
    assert_allclose(activity.ringing(power, ahead=2), expected, rtol=1e-9)


def test_a_path_is_learned_only_where_the_talker_is_alone():
    rng, hop = np.random.default_rng(0), 128
    source = rng.normal(size=60 * BLOCK_HOPS * hop)
    room = 0.1 * rng.normal(size=900) * np.exp(-np.arange(900) / 200)
    bleed = np.convolve(source, room)[40:][: len(source)]  # It comes before the source.
    alone = np.arange(60) % 20 < 14
    path = BleedPath(hop, lead=hop)
    path.learn(bleed + 30 * source * np.repeat(~alone, BLOCK_HOPS * hop), source, alone)
    assert decibels(path.bleed(source) - bleed, bleed) < -20


def sketch(samples):
    made = Sketch(RATE, None)
    made.add(samples, last=True)
    return made


def bursts(seed, seconds=120):
    rng = np.random.default_rng(seed)
    return rng.normal(size=seconds * RATE) * np.repeat(rng.random(8 * seconds) ** 4, RATE // 8)


def test_two_talkers_places_are_not_taken_for_drift():
    """One speaks the first minute and one the second, so a line through both would slope."""
    first, second = bursts(0) * (np.arange(120 * RATE) // (60 * RATE) == [[0], [1]])
    a, b = first + 0.2 * np.roll(second, 40), second + 0.2 * np.roll(first, 40)
    found = match(sketch(a), sketch(soxr.resample(b[17 * RATE :], RATE, RATE * (1 + 60e-6))))
    assert abs(found.clock.inverse().lag - 17) < 1e-3 and abs(found.clock.drift - 60e-6) < 2e-6


def test_a_shared_hum_is_nothing_to_go_by():
    time = np.arange(30 * RATE) / RATE
    hum = sum(np.sin(2 * np.pi * 50 * k * time + k * k) / k for k in range(1, 40))
    assert match(*(sketch(bursts(seed, 30) + 0.05 * hum) for seed in (1, 2))) is None
