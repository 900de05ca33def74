"""What `--trim` and `--shorten-pauses` cut, and what they keep."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from neuroekf_cli import NeuroEKFWarning, enhance
from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.errors import SettingError
from neuroekf_cli.scene.analysis import Analysis
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.finish.shorten_pauses import ShortenPauses
from neuroekf_cli.stages.finish.trim import Trim
from neuroekf_cli.stages.protocol import Blueprint, Format
from neuroekf_cli.stages.settings import Pauses
from tests.quality.damage import filtered
from tests.support import sample, white

RATE = 16000


def recording():
    """Speech from 3 to 8.1 s and from 12.1 to 17.2 s, a breath from 2.4 s, and 3 s more."""
    words = sample("clean")[6400:-6400]
    x = np.r_[np.zeros(3 * RATE), words, np.zeros(4 * RATE), words, np.zeros(3 * RATE)]
    breath = filtered(white(x[:6400], 0.01, seed=1), RATE, "band", [800, 3000])
    x[round(2.4 * RATE) :][:6400] += breath * np.hanning(6400) ** 0.3
    return x + white(x, 3e-4), 3 + len(words) / RATE


def blueprint_for(x, seconds=1.0, spared=()):
    analysis = Analysis(RATE, 1, timeline=Timeline(spared))
    analysis.add(x[:, None], last=True)
    return Blueprint(Format(RATE, 1), Pauses(seconds), scene=analysis.timeline)


def through(stages, x, blueprint, block=1 << 16):
    blocks = [x[at : at + block, None] for at in range(0, len(x), block)]
    return np.concatenate(list(Chain(stages, blueprint.format).run(blocks)))[:, 0]


def test_trim_keeps_the_breath_and_little_more():
    x = recording()[0]
    trim = Trim(blueprint := blueprint_for(x))
    out = through({"trim": trim}, x, blueprint)
    (zero, first), (last, end) = trim.cuts
    assert (zero, end) == (0, len(x) / RATE) and 1.9 < first < 2.4 and 2.5 < end - last < 3
    assert_array_equal(out[320:-320], x[round(first * RATE) : round(last * RATE)][320:-320])
    assert max(abs(out[0]), abs(out[-1])) < 1e-5


@pytest.mark.parametrize("block", [97, 1 << 16])
def test_a_pause_is_cut_to_its_length_without_a_click(block):
    x, stops = recording()
    x += 2e-3 * np.sin(2 * np.pi * 31 * np.arange(len(x)) / RATE)
    shorten = ShortenPauses(blueprint := blueprint_for(x, 1.5))
    out = through({"shorten": shorten}, x, blueprint, block)
    ((start, end),) = shorten.cuts
    assert end - start == pytest.approx(2.5, abs=0.25) and stops + 0.6 < start < stops + 1
    start, end = round(start * RATE), round(end * RATE)
    angle = np.pi / 2 * (np.arange(320) + 0.5) / 320
    fade = np.cos(angle) * x[start:][:320] + np.sin(angle) * x[end:][:320]
    np.testing.assert_allclose(out, np.r_[x[:start], fade, x[end + 320 :]], atol=1e-9)


def test_the_second_cutter_reads_the_scene_as_the_first_left_it():
    x = recording()[0]
    blueprint = blueprint_for(x)
    alone = ShortenPauses(replace(blueprint, time_map=TimeMap()))
    trim, after = Trim(blueprint), ShortenPauses(blueprint)
    through({"shorten": alone}, x, blueprint)
    through({"trim": trim, "shorten": after}, x, blueprint)
    np.testing.assert_allclose(np.add(after.cuts, trim.cuts[0][1]), alone.cuts, atol=0.1)
    np.testing.assert_allclose(blueprint.time_map.cuts[1:-1], alone.cuts, atol=0.1)


def test_spared_stretches_are_not_cut():
    x = recording()[0]
    blueprint = blueprint_for(x, spared=((0.5, 1), (9, 11.5)))
    trim, shorten = Trim(blueprint), ShortenPauses(replace(blueprint, time_map=TimeMap()))
    for stage in trim, shorten:
        through({"cut": stage}, x, blueprint)
    assert trim.cuts[0][1] < 0.5 and all(end <= 9 or start >= 11.5 for start, end in shorten.cuts)


def test_noise_alone_is_left_whole_with_a_warning():
    noise = white(np.zeros(3 * RATE), 0.01).astype(np.float32)
    with pytest.warns(NeuroEKFWarning, match="no speech or music, so `trim` has left it whole"):
        assert_array_equal(enhance(noise, RATE, trim=True, max_reduction=0), noise)


def test_a_pause_of_no_length_is_refused():
    with pytest.raises(SettingError, match=r"from 0\.1 to 3600"):
        enhance(sample("clean"), RATE, shorten_pauses=0.0)
