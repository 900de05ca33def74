"""The script that gathers the training data, on a repository made here."""

import re
import subprocess
import tomllib

import numpy as np
import pytest
import soundfile as sf
import soxr

from neuroekf_cli.training import spectra
from neuroekf_cli.training.gathering import gather, screen
from neuroekf_cli.training.gathering.repository import Repository
from tests.support import ROOT, needs, sample, white

SOURCES = tomllib.loads((ROOT / "neuroekf_cli/training/gathering/sources.toml").read_text("utf-8"))[
    "source"
]


def test_every_source_is_pinned_and_credited():
    credits = (ROOT / "docs/reference/credits.md").read_text("utf-8")
    for source in (gather.Collection(**entry) for entry in SOURCES):
        debian = source.repository.startswith("debian:")
        assert re.fullmatch(r"[\d.]+-\d+" if debian else "[0-9a-f]{40}", source.commit)
        assert f"`{source.name}`" in credits


def test_screening_drops_noisy_dull_and_clipped_speech():
    clean = np.pad(sample("clean"), 32000)
    good = clean + white(clean, 3e-5)
    assert 4.5 < len(screen.screened(good, 16000, 42)) / 16000 < 6.5
    dull = soxr.resample(soxr.resample(good, 16000, 8000), 8000, 16000)
    for poor in (clean + white(clean, 3e-3), dull, np.clip(good * 8, -1, 1), 0 * good):
        assert screen.screened(poor, 16000, 42) is None


def test_files_are_joined_by_speaker_and_held_out_whole(tmp_path):
    work = tmp_path / "some+one" / "repo"
    work.mkdir(parents=True)
    for index, name in enumerate(("a-1", "a-2", "b-1")):
        sf.write(work / f"{name}.wav", sample("clean")[index:], 16000)
    who = ["-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in (["init", "-q"], ["add", "."], [*who, "commit", "-qm", "Add"]):
        subprocess.run(["git", "-C", work, *command], check=True)
    repository = Repository("some/one", "HEAD", tmp_path)
    source = gather.Collection("speech", "x", "", "", ".", hold="^b", speaker=r"(\w)-")
    gather._gather(source, repository, repository.files(), tmp_path / "out")
    (joined,), (held,) = (
        (tmp_path / "out" / part).rglob("*.wav") for part in ("training", "validation")
    )
    size = len(sample("clean"))
    assert (sf.info(joined).frames, sf.info(held).frames) == (2 * size - 1, size - 2)


@needs("pyworld")
@pytest.mark.filterwarnings("ignore:pkg_resources")
def test_a_whisper_has_no_pitch_and_a_song_has_one():
    import pyworld

    from neuroekf_cli.training.gathering import vocoder

    voice, rng = vocoder.analyse(sample("clean").copy(), 16000), np.random.default_rng(0)
    whisper, song = (
        np.mean(pyworld.dio(make(rng, voice), 16000, f0_ceil=1100)[0] > 0)
        for make in (vocoder.whisper, vocoder.song)
    )
    assert whisper < 0.25 and song > 0.7


def test_a_narrow_voice_is_given_treble_that_keeps_its_rhythm():
    voice = np.r_[sample("clean")[16000:40576], np.zeros(24576)]
    narrow = spectra.spectrum_of(voice)
    wide = spectra.with_treble(narrow, np.random.default_rng(0))
    assert np.array_equal(wide[spectra.HZ < 6500], narrow[spectra.HZ < 6500])
    treble = np.fft.irfft(wide * (spectra.HZ > 9000), norm="forward")
    speaking, pause = np.split(treble, 2)
    assert speaking.std() > 1e-3 * voice.std() and pause.std() < 0.1 * speaking.std()
    telephone = narrow * (spectra.HZ < 3400)
    assert spectra.with_treble(telephone, np.random.default_rng(0)) is telephone
