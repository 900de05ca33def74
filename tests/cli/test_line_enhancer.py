"""`lms` without a reference takes hum and whine out, and leaves the voice."""

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_array_equal

from tests.quality.damage import buzz, without_hum
from tests.support import decibels, sample, white

RATE = 16000
VOICE = sample("clean") + white(sample("clean"), 1e-4)


def cancelled(cli, noisy):
    sf.write("in.wav", noisy, RATE, "DOUBLE")
    outcome = cli("lms in.wav -o out.wav")
    return sf.read("out.wav")[0], outcome.messages


def test_the_voice_is_as_whole_as_after_dehum_alone(cli):
    noisy = VOICE + buzz(VOICE, RATE, 60, db=-15, orders=range(1, 9))
    alone = without_hum(noisy[:, None], RATE)[0][:, 0]
    assert decibels(cancelled(cli, noisy)[0] - VOICE, alone - VOICE) < 1


def test_speech_with_neither_is_not_changed(cli):
    cleaned, messages = cancelled(cli, VOICE)
    assert_array_equal(cleaned, VOICE)
    assert "no hum or whine" in messages[0]


@pytest.mark.parametrize(("hertz", "size"), [(1234, 0.003), (3100, 0.05), (440, 0.02)])
def test_whine_goes(cli, hertz, size):
    whine = size * np.sin(2 * np.pi * hertz / RATE * np.arange(len(VOICE)))
    assert decibels(whine, cancelled(cli, VOICE + whine)[0] - VOICE) > 10
