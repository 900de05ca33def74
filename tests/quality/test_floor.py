"""Both shipped guides hold a floor of quality, on the samples alone."""

import pytest

from neuroekf_cli import enhance
from tests.quality.programmes import RATE, TALK, rumble
from tests.quality.scenes import scores


@pytest.mark.parametrize(
    ("method", "floors"), [("subband-ekf", (9, 9, 99)), ("live-ekf", (9, 9, 99))]
)
def test_pesq_stoi_and_si_sdr_in_rumble(method, floors):
    noisy = TALK + rumble(6, -5)[: len(TALK)]
    found = scores(TALK, enhance(noisy, RATE, method=method))
    assert all(score > floor for score, floor in zip(found, floors, strict=True)), found
