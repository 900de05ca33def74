"""What a run says of itself is true, and a run that loses the speech writes nothing."""

import io
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from neuroekf_cli import NeuroEKFError, enhance, enhance_file
from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.stages import assembly
from tests.quality.damage import buzz
from tests.quality.programmes import RATE, TALK, at, silence
from tests.support import decibels, sample, white


@pytest.mark.parametrize("gain", [0, 1e-3, np.nan])
@pytest.mark.parametrize("method", ["subband-ekf", "lsa"])
def test_a_run_that_loses_the_speech_fails_and_writes_nothing(cli, monkeypatch, method, gain):
    build = assembly._denoiser

    def broken(*arguments):
        stage = build(*arguments)
        process, flush = stage.process, stage.flush
        stage.process, stage.flush = lambda block: gain * process(block), lambda: gain * flush()
        return stage

    monkeypatch.setattr(assembly, "_denoiser", broken)
    saying = "NaN or infinite" if np.isnan(gain) else "of speech would be lost"
    cli.refuses(f"enhance noisy.wav -o out.wav --method {method}", saying=saying)


def test_noise_alone_may_be_removed_whole():
    noise = white(silence(6), 0.05)
    assert decibels(noise, enhance(noise, RATE)) > 30


def test_the_summary_names_only_what_happened(cli):
    said = cli("enhance clean.wav -o out.wav --preset archive --spare 1-2.5").out
    assert "1.5 s left uncleaned" in said
    assert not any(word in said for word in ("click", "gap", "hum", "clipp"))


def test_one_shortened_pause_is_told_with_the_new_length(cli):
    speech = np.r_[TALK, silence(5), TALK]
    sf.write("in.wav", speech + white(speech, 1e-3), RATE)
    said = cli("enhance in.wav -o out.wav --shorten-pauses 1").out
    lengths = (sf.info(name).duration for name in ("in.wav", "out.wav"))
    assert "1 pause shortened" in said and "length {:.1f} s -> {:.1f} s".format(*lengths) in said


def test_the_hum_that_mono_loses_is_in_removed(cli):
    speech = np.r_[TALK, TALK]
    noisy = speech + at(buzz(speech, RATE), -12)
    sf.write("in.wav", np.column_stack([noisy, noisy]), RATE, "FLOAT")
    cli("enhance in.wav -o out.wav --mono --removed removed.wav")
    assert_allclose(sf.read("out.wav")[0] + sf.read("removed.wav")[0], noisy, atol=1e-4)


def test_open_files_give_what_paths_give(cli):
    output = io.BytesIO()
    with open("noisy.wav", "rb") as upload:
        record = enhance_file(upload, output, format="wav", method="lsa")
    enhance_file("noisy.wav", "out.wav", method="lsa", report="page.html")
    output.seek(0)
    assert_array_equal(sf.read(output)[0], sf.read("out.wav")[0])
    assert record["frames"] == len(sample("noisy"))
    assert "noisy.wav" in Path("page.html").read_text("utf-8")


def test_progress_rises_to_one_through_every_pass(cli):
    shares = []
    enhance_file("noisy.wav", "out.wav", method="lsa", loudness=-20, progress=shares.append)
    assert shares == sorted(shares) and 0 <= shares[0] < shares[-1] == 1


@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.parametrize("error", [OSError, NeuroEKFError, KeyError])
def test_an_exception_from_the_callback_leaves_no_output(cli, error, share):
    def progress(done):
        if done >= share:
            raise error("cancelled")

    before = set(Path().iterdir())
    with pytest.raises(error, match=r"^\W?cancelled"):
        enhance_file("noisy.wav", "out.wav", method="lsa", report="page.html", progress=progress)
    assert set(Path().iterdir()) == before


@given(st.lists(st.integers(0, 40), unique=True, max_size=10), st.integers(0, 5))
def test_the_map_of_times_agrees_with_cutting_the_seconds_out(edges, start):
    spans = np.reshape(sorted(edges)[: len(edges) // 2 * 2], (-1, 2))
    time_map, seconds = TimeMap(start), start + 0.5 + np.arange(40)
    time_map.cut(spans.tolist())
    gone = np.zeros(40, bool)
    for first, last in spans:
        gone[first:last] = True
    assert_array_equal(time_map.is_cut(seconds), gone)
    in_output = 0.5 + np.arange(np.sum(~gone))
    assert_allclose(time_map.to_output(seconds[~gone]), in_output)
    assert_allclose(time_map.to_input(in_output), seconds[~gone])
