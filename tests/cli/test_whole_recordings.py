"""All of a file is read, or the user is told."""

import io
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose, assert_array_equal

from neuroekf_cli.errors import NeuroEKFError
from tests.media import PICTURE, convert, decoded, ffmpeg, read
from tests.support import needs_ffmpeg, sample

pytestmark = pytest.mark.usefixtures("cli")
AUDIO = ["wav", "rf64", "w64", "aiff", "caf", "au", "flac", "ogg", "opus", "mp3"]
MEDIA = ["m4a", "aac", "wma", "mka", "webm", "avi"]


def recording(kind, samples=None, rate=16000):
    sf.write("in.wav", sample("noisy")[:-1] if samples is None else samples, rate, "PCM_24")
    convert("in.wav", f"whole.{kind}")
    return Path(f"whole.{kind}").read_bytes()


def read_bytes(content):
    Path("file").write_bytes(content)
    return read("file")


def without_ffmpeg(monkeypatch):
    monkeypatch.setenv("PATH", "")


@pytest.mark.parametrize("kind", [*AUDIO, *MEDIA])
def test_joined_files_are_read_to_the_end(kind, monkeypatch):
    without_ffmpeg(monkeypatch)
    parts = [recording(kind, sample("noisy")[:frames]) for frames in (30001, 50000)]
    expected = np.concatenate([read_bytes(part)[0] for part in parts])
    found, _, notes = read_bytes(b"".join(parts))
    assert not notes
    if kind in AUDIO:
        assert_array_equal(found, expected)
    assert 0 <= len(found) - len(expected) < 400


@pytest.mark.parametrize("kind", ["mp3", "ogg", "flac", "wav"])
def test_joined_parts_of_unlike_form_lose_nothing(kind):
    speech = sample("clean")[:32000]
    content = recording(kind, speech) + recording(kind, np.c_[speech, 0 * speech], 32000)
    found, info, notes = read_bytes(content)
    assert (info.rate, found.shape) == (32000, (96000, 2)) and "change part-way" in notes[0]
    assert_array_equal(*found[:64000].T)
    assert_allclose(found[64000:].std(0), [speech.std(), 0], atol=0.01)


@needs_ffmpeg
@pytest.mark.parametrize(
    "flags", ["-ar 44100 -q:a 2", "-ac 2 -ar 22050 -q:a 5", "-ar 8000 -b:a 64k"]
)
def test_an_mp3_without_a_length_header(flags, monkeypatch):
    content = ffmpeg(f"-i noisy.wav {flags} -metadata title=Talk -f mp3 -")
    Path("a.mp3").write_bytes(content)
    expected = decoded("a.mp3", 1 + ("-ac" in flags))
    without_ffmpeg(monkeypatch)
    found, info, notes = read("a.mp3")
    assert_allclose(found, expected, atol=1e-4)
    assert not notes and (info.frames, info.tags["title"]) == (len(found), "Talk")


@needs_ffmpeg
@pytest.mark.parametrize("name", ["torn.mp3", "wrapped.wav"])
def test_mpeg_frames_that_do_not_open_their_file(name):
    content = ffmpeg("-i noisy.wav -ar 44100 -q:a 2 -id3v2_version 0 -f mp3 -")
    Path("torn.mp3").write_bytes(content[100:])
    ffmpeg("-i torn.mp3 -c copy wrapped.wav")
    assert len(read(name)[0]) == pytest.approx(len(decoded(name)), abs=2 * 1152)


@needs_ffmpeg
@pytest.mark.parametrize("kind", ["m4a", "mka", "mp3", "ogg"])
def test_a_part_cut_out_without_encoding_is_not_called_damaged(kind):
    recording(kind)
    ffmpeg(f"-ss 2 -i whole.{kind} -t 3 -c copy part.{kind}")
    found, _, notes = read(f"part.{kind}")
    assert not notes and len(found) > 2.9 * 16000


@pytest.mark.parametrize("kind", ["ogg", "opus", "mp3", "flac"])
@pytest.mark.parametrize("frames", [700, 3000, 8000])
def test_a_short_clip_keeps_its_length(kind, frames):
    assert len(read_bytes(recording(kind, sample("noisy")[:frames]))[0]) == frames


def understated(kind, marker, offset, code):
    content = bytearray(recording(kind))
    expected = read_bytes(content)[0]
    struct.pack_into(code, content, content.index(marker) + offset, 32)
    return content, expected


@pytest.mark.parametrize("place", [("au", b".snd", 8, ">I"), ("flac", b"fLaC", 22, ">I")])
def test_a_header_that_says_too_little(place):
    content, expected = understated(*place)
    assert_allclose(read_bytes(content)[0], expected, atol=1e-6)


def test_an_mp3_whose_header_says_too_little_is_read_to_its_end_with_a_warning():
    content, expected = understated("mp3", b"Info", 8, ">I")
    found, _, notes = read_bytes(content)
    assert len(found) == len(expected) and "header covers only 1.0" in notes[0]


@pytest.mark.parametrize(
    "place", [("aiff", b"SSND", 4, ">I"), ("caf", b"data", 4, ">Q"), ("w64", b"data", 16, "<Q")]
)
def test_audio_behind_the_stated_end_is_refused(place):
    with pytest.raises(NeuroEKFError, match=r"header covers only the first 0\.00 s"):
        read_bytes(understated(*place)[0])


@needs_ffmpeg
def test_joined_mp3s_with_large_covers():
    ffmpeg("-f lavfi -i nullsrc=s=128x128,geq=random(1)*255:128:128 -frames:v 1 cover.png")
    ffmpeg("-i noisy.wav -i cover.png -map 0 -map 1 -c:v copy a.mp3")
    found, _, notes = read_bytes(2 * Path("a.mp3").read_bytes())
    assert not notes and 0 <= len(found) - 2 * len(sample("noisy")) < 1152


@pytest.mark.parametrize("harm", ["cut", "hole"])
@pytest.mark.parametrize("kind", [*AUDIO, *MEDIA])
def test_damage_never_shortens_a_recording_in_silence(kind, harm):
    content = recording(kind)
    whole, half = read_bytes(content)[0], len(content) // 2
    rest = bytes(3000) + content[half + 3000 :] if harm == "hole" else b""
    try:
        found, _, notes = read_bytes(content[:half] + rest)
    except NeuroEKFError as error:
        assert harm == "cut" and "index" in str(error)
        return
    assert len(found) == len(whole) or notes
    assert len(found) > len(whole) * (0.85 if rest else 0.3)


@pytest.mark.parametrize("kind", ["flac", "ogg", "opus", "mka", "webm", "m4a"])
def test_a_hole_is_filled_and_named(kind):
    content = bytearray(recording(kind))
    whole = read_bytes(content)[0]
    content[len(content) // 2 : len(content) // 2 + 3000] = bytes(3000)
    found, _, notes = read_bytes(content)
    assert "damaged" in notes[0]
    if kind in AUDIO:
        assert len(found) == pytest.approx(len(whole), abs=256)


@needs_ffmpeg
def test_a_change_of_layout_adds_no_silence():
    parts = (ffmpeg(f"-i noisy.wav -t 1.024 -ar 48000 -ac {n} -f ac3 -") for n in (2, 6))
    Path("a.ac3").write_bytes(b"".join(parts))
    ffmpeg("-i a.ac3 -c copy a.mka")
    found, _, notes = read("a.mka")
    assert len(found) == pytest.approx(2.048 * 48000, abs=100) and "change part-way" in notes[0]


@needs_ffmpeg
def test_joined_videos(cli):
    for kind in ("mp4", "mts"):
        ffmpeg(f"{PICTURE} -i noisy.wav -t 2 -c:v libx264 -c:a aac a.{kind}")
        Path(f"twice.{kind}").write_bytes(2 * Path(f"a.{kind}").read_bytes())
    cli.refuses("enhance twice.mp4", saying="only the first 2.00 s play")
    convert("twice.mts", "b.mts")
    assert len(decoded("b.mts")) == pytest.approx(len(decoded("twice.mts")), abs=3200)


def piped(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    return read("-")


def test_soxs_placeholder_size_on_a_pipe(monkeypatch):
    content = bytearray(recording("wav", sample("noisy")))
    struct.pack_into("<I", content, 40, 0x7FFFF000 // 3 * 3)
    found, _, notes = piped(monkeypatch, content)
    assert len(found) == len(sample("noisy")) and not notes


@pytest.mark.parametrize("tail", [b"", b"LIST\4\0\0\0INFO"])
def test_joined_wavs_on_a_pipe(monkeypatch, tail):
    content = recording("wav") + tail
    found, _, notes = piped(monkeypatch, 2 * content)
    assert_array_equal(found[:, 0], np.tile(sample("noisy")[:-1], 2))
    assert not notes
    with pytest.raises(NeuroEKFError, match=r"after 5\.94 s a WAV of another format"):
        piped(monkeypatch, content + recording("wav", rate=8000))


def test_huge_samples_are_not_called_nan():
    sf.write("a.wav", [0.5, 1e20, np.nan, np.inf], 8000, "FLOAT")
    found, _, notes = read("a.wav")
    assert "2 samples are NaN" in notes[0] and "1 samples are over the limit of 1e+15" in notes[1]
    assert found[:, 0].tolist() == [0.5, 0, 0, 0]
