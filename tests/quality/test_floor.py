"""Both shipped guides hold a floor of quality, on the samples alone."""

import pytest

from neuroekf_cli import enhance
from tests.quality.programmes import RATE, TALK, rumble
from tests.quality.scenes import scores
from tests.support import needs

pytestmark = needs("pesq")


@pytest.mark.parametrize(
    ("method", "floors"), [("subband-ekf", (2.2, 0.92, 13.5)), ("live-ekf", (2.03, 0.91, 13.3))]
)
def test_pesq_stoi_and_si_sdr_in_rumble(method, floors):
    noisy = TALK + rumble(6, -5)[: len(TALK)]
    found = scores(TALK, enhance(noisy, RATE, method=method))
    assert all(score > floor for score, floor in zip(found, floors, strict=True)), found
