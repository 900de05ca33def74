"""The podcast preset's promise, on real voices in real noise."""

import pytest
import soundfile as sf

from neuroekf_cli import enhance_file
from tests.quality.conversations import RATE, conversation, spread
from tests.support import ebur128, needs_ffmpeg, needs_shared

pytestmark = [needs_shared, needs_ffmpeg]


@pytest.mark.parametrize("number", [0, 1, 3])
def test_a_quiet_guest_is_brought_up_to_the_host(number, tmp_path):
    talk, raw, done = conversation(number), tmp_path / "raw.wav", tmp_path / "done.wav"
    sf.write(raw, talk.samples, RATE)
    enhance_file(raw, done, preset="podcast")
    loudness, peak = ebur128(done)
    assert spread(raw, talk.talker) > 12 and abs(spread(done, talk.talker)) < 3
    assert loudness == pytest.approx(-16, abs=0.2) and peak <= -1
