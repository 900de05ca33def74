"""A video's tracks: which are read, and what becomes of the others."""

import struct
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose, assert_array_equal

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.audio.formats import choose_encoding
from neuroekf_cli.io.audio.reader import open_audio
from neuroekf_cli.io.audio.writer import as_decoded, create_audio
from tests.media import PICTURE, convert, decoded, delay, ffmpeg, probe, read
from tests.support import ROOT, needs_ffmpeg, posix, sample

pytestmark = [needs_ffmpeg, pytest.mark.usefixtures("cli")]
NOISE = np.random.default_rng(0).integers(-3000, 3000, (16000, 4)) / 32768


def screen(name="a.mkv", codec="flac"):
    """Stereo, then the default track, which begins half a second late, then a third."""
    for number, channels in enumerate(([0, 1], [2], [3])):
        sf.write(f"{number}.wav", NOISE[:, channels], 16000)
    ffmpeg(
        f"{PICTURE} -i 0.wav -itsoffset 0.5 -i 1.wav -i 2.wav -map 0 -map 1 -map 2 -map 3",
        f"-c:v mpeg4 -c:a {codec} -disposition:a:0 0 -disposition:a:1 default",
        f"-metadata:s:a:1 title=Microphone {name}",
    )
    return Path(name)


def kinds(name):
    return [(s["codec_type"], s.get("channels")) for s in probe(name)["streams"]]


def test_the_default_track_is_read():
    found, info, notes = read(screen())
    assert_array_equal(found[:, 0], np.r_[np.zeros(8000), NOISE[:, 2]])
    assert info.has_video and info.track_channels == (1,) and "only track 2" in notes[0]


def test_a_cover_is_no_video():
    ffmpeg(PICTURE, "-frames:v 1 cover.png")
    ffmpeg("-i noisy.wav -i cover.png -map 0 -map 1 -c:v copy -disposition:v attached_pic a.m4a")
    assert not read("a.m4a")[1].has_video


def test_several_tracks_are_read_side_by_side_and_put_back():
    with open_audio(screen(), tracks=[2, 1]) as reader:
        info, samples = reader.info, reader.read()
        with create_audio(Path("b.mkv"), info, choose_encoding(info, "mkv")) as write:
            write(-samples)
    assert info.track_channels == (1, 2) and samples.shape == (24000, 3)
    assert kinds("b.mkv") == kinds("a.mkv")
    assert_array_equal(decoded("b.mkv", 2, 0), np.r_[-NOISE[:, :2], np.zeros((8000, 2))])
    assert_array_equal(decoded("b.mkv", 1, 1)[8000:], -NOISE[:, 2:3])
    assert_array_equal(decoded("b.mkv", 1, 2), NOISE[:, 3:])
    assert convert("a.mkv", "b.wav", tracks=[2, 1]) == []
    assert_array_equal(sf.read("b.wav")[0], samples)


def test_a_mixdown_takes_the_place_of_the_tracks_in_it():
    with open_audio(screen("a.mp4", "aac"), tracks=[1, 2]) as reader:
        info, mixed = replace(reader.info, channels=1), reader.read().mean(1, keepdims=True)
        with create_audio(Path("b.mp4"), info, choose_encoding(info, "mp4")) as write:
            write(mixed)
    assert kinds("b.mp4") == [("video", None), ("audio", 1), ("audio", 1)]
    assert delay(mixed[:, 0], decoded("b.mp4")[:, 0]) == 0


def test_a_wrong_track_number():
    listing = r"1 \(flac, stereo\), 2 \(flac, mono, Microphone\), 3 \(flac, mono\)\.$"
    with pytest.raises(NeuroEKFError, match=rf"^a\.mkv: it has no readable track 4.*{listing}"):
        convert(screen(), "b.mkv", tracks=[4])
    with pytest.raises(NeuroEKFError, match=r"noisy\.wav: it has no track 2, only 1"):
        convert("noisy.wav", "b.wav", tracks=[2])
    assert convert("noisy.wav", "b.wav", tracks=[1]) == []


def test_too_many_channels_name_the_ways_out():
    with pytest.raises(NeuroEKFError, match="--mixdown or --mono, or write WAV"):
        convert(screen(), "b.mp3", tracks=[1, 2])


def test_a_track_of_an_unknown_codec_is_left_out_and_named():
    ffmpeg(f"{PICTURE} -i noisy.wav -map 0 -map 1 -map 1 -t 1 -c:a:0 aac -c:a:1 alac a.mov")
    Path("a.mov").write_bytes(Path("a.mov").read_bytes().replace(b"alac", b"apac"))
    assert convert("a.mov", "b.mp4") == [
        "b.mp4: this format cannot hold the input's audio track 2."
    ]
    assert kinds("b.mp4") == [("video", None), ("audio", 1)]


@pytest.mark.parametrize("chain", ["mp4 mkv mp4", "mp4 mov mov", "webm mkv webm", "mp4 mp4"])
def test_subtitles_cross_between_videos(chain):
    words = "1\n00:00:00,500 --> 00:00:01,000\nHéllo\n\n2\n00:00:01,200 --> 00:00:01,500\nBye\n\n"
    Path("words.srt").write_text(words, "utf-8")
    first, *others = (f"{n}.{kind}" for n, kind in enumerate(chain.split()))
    ffmpeg(f"{PICTURE} -i noisy.wav -i words.srt -t 2", "-c:s mov_text" * ("mp4" in chain), first)

    def against_the_picture(name):
        start = probe(name)["streams"][0]["start_time"]
        return ffmpeg(f"-copyts -itsoffset -{start} -i {name} -f srt -")

    for source, target in zip([first, *others], others, strict=False):
        assert convert(source, target) == []
        assert against_the_picture(target) == against_the_picture(first) != b""
    assert convert(first, "b.m4a") == []


def test_subtitles_without_a_place_are_named():
    Path("words.srt").write_text("1\n00:00:00,500 --> 00:00:01,000\nHello\n")
    ffmpeg(f"{PICTURE} -i noisy.wav -i words.srt -t 2 -c:s mov_text a.mp4")
    assert "subtitle track 1" in convert("a.mp4", "b.mts")[0]


def test_a_cameras_data_track_is_kept():
    Path("words.srt").write_text("1\n00:00:00,000 --> 00:00:01,000\nmotion\n")
    ffmpeg(f"{PICTURE} -i noisy.wav -i words.srt -t 2 -c:s mov_text a.mp4")
    content = Path("a.mp4").read_bytes()
    Path("a.mp4").write_bytes(content.replace(b"sbtl", b"meta").replace(b"tx3g", b"gpmd"))
    assert convert("a.mp4", "b.mp4") == []
    assert probe("b.mp4")["streams"][2]["codec_tag_string"] == "gpmd"
    assert b"motion" in ffmpeg("-i b.mp4 -map 0:d -c copy -f data -")
    assert "data track 1" in convert("a.mp4", "b.mkv")[0]


def test_rotation_pixel_shape_dolby_vision_and_the_name_of_hevc_are_kept():
    quiet = "-x265-params log-level=none"
    ffmpeg(f"{PICTURE} -i noisy.wav -t 1 -pix_fmt yuv420p -c:v libx265 {quiet} -tag:v hvc1 0.mp4")
    ffmpeg("-i 0.mp4 -c copy -metadata:s:v rotate=90 -aspect 2:1 a.mp4")
    content = bytearray(Path("a.mp4").read_bytes())
    at = content.index(b"btrt", content.index(b"moov"))  # Its box makes room for the record.
    struct.pack_into(">4sBBHB7x", content, at, b"dvvC", 1, 0, 8 << 9 | 4 << 3 | 0b101, 4 << 4)
    Path("a.mp4").write_bytes(content)
    assert convert("a.mp4", "b.mp4") == []
    before, after = (probe(name)["streams"][0] for name in ("a.mp4", "b.mp4"))
    assert len(before["side_data_list"]) == 2
    for key in ("side_data_list", "codec_tag_string", "sample_aspect_ratio"):
        assert after[key] == before[key]


def test_a_360_degree_videos_projection_is_kept():
    def box(name, *parts):
        return struct.pack(">I4s", 8 + sum(map(len, parts)), name) + b"".join(parts)

    ffmpeg(f"{PICTURE} -i noisy.wav -t 1 -c:v mpeg4 a.mp4")
    projection = box(b"proj", box(b"prhd", bytes(16)), box(b"equi", bytes(20)))
    added, content = box(b"sv3d", box(b"svhd", bytes(5)), projection), Path("a.mp4").read_bytes()
    content, at = bytearray(content), content.index(b"moov") - 4
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"mp4v"):
        at = content.index(name, at) - 4
        size = int.from_bytes(content[at : at + 4])
        content[at : at + 4] = (size + len(added)).to_bytes(4)
    Path("a.mp4").write_bytes(content[: at + size] + added + content[at + size :])
    assert convert("a.mp4", "b.mp4") == []
    assert probe("b.mp4")["streams"][0]["side_data_list"][0]["projection"] == "equirectangular"


@pytest.mark.parametrize("kind", ["m4a", "opus", "ogg", "mp3", "webm", "aac", "wma", "flac", "wav"])
def test_a_trial_decodes_as_the_output_does(kind):
    samples, info, _ = read("noisy.wav")
    encoding = choose_encoding(info, kind, bitrate=32000 * (kind not in ("flac", "wav")))
    with create_audio(Path(f"a.{kind}"), info, encoding) as write:
        write(samples)
    before = set(Path().iterdir())
    trial = np.concatenate([*as_decoded(np.array_split(samples, 7), info, encoding, Path())])
    assert_array_equal(trial, read(f"a.{kind}")[0])
    assert set(Path().iterdir()) == before


def test_a_trial_of_a_videos_tracks_has_their_channels_in_order():
    with open_audio(screen(), tracks=[2, 1]) as reader:
        info, samples = reader.info, reader.read()
    trial = np.concatenate([*as_decoded([samples], info, choose_encoding(info, "mkv"), None)])
    assert_allclose(trial, samples)


@posix
def test_memory_does_not_grow_with_a_videos_length():
    script = "import resource, sys; from tests.media import convert; convert(*sys.argv[1:]); "
    script += "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    sf.write("in.wav", sample("noisy")[:32000], 16000)
    ffmpeg("-f lavfi -i testsrc=s=320x240:d=2:r=10 -i in.wav -c:v rawvideo -c:a flac 0.nut")
    peaks = []
    for loops in (4, 40):  # Up to 190 MB.
        ffmpeg(f"-stream_loop {loops} -i 0.nut -c:v copy -c:a pcm_s16le a.mov")
        command = [
            sys.executable,
            "-c",
            script,
            str(Path("a.mov").absolute()),
            Path("b.mov").absolute(),
        ]
        peaks.append(int(subprocess.check_output(command, cwd=ROOT)))
    assert peaks[1] < 1.25 * peaks[0]
