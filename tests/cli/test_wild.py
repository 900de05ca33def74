"""Every preset runs to a whole output on recordings as people made them."""

import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.stages.registry import PRESETS
from tests.support import DEV, needs_shared

RECORDINGS = sorted(path.name for path in (DEV / "wild").glob("*") if path.suffix != ".tsv")


@needs_shared
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("name", RECORDINGS)
def test_a_preset_gives_a_whole_output(cli, name, preset):
    command = f"enhance -o out.wav --subtype FLOAT --jobs 1 --preset {preset}"
    (record,) = cli.json(command, DEV / "wild" / name)["files"]
    samples, rate = sf.read("out.wav")
    cut = sum(end - start for start, end in record["cuts"])
    assert len(samples) / rate == pytest.approx(record["seconds"] - cut, abs=0.01)
    given, _ = read_audio(DEV / "wild" / name)
    assert np.isfinite(samples).all() and np.mean(samples != 0) > 0.8 * np.mean(given != 0)
