import csv
import io
import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from mutagen import id3
from mutagen.ogg import OggPage
from numpy.testing import assert_allclose, assert_array_equal

import neuroekf_cli
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.audio import wav_writer
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo, choose_encoding
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.io.audio.writer import create_audio
from tests.media import amr, ffmpeg, probe, read
from tests.support import SAMPLES, SHARED, needs_ffmpeg, needs_shared, posix, sample

UNCHANGED = "--method lsa --max-reduction 0"
ODD_FILES = SHARED / "audio-files"


@needs_shared
def test_the_cases_that_recorders_and_editors_make(cli):
    script = [sys.executable, ODD_FILES / "make_cases.py", SAMPLES / "clean.wav", "cases"]
    subprocess.run(script, check=True, capture_output=True)
    for case in json.loads(Path("cases/cases.json").read_text()):
        source = Path("cases", case["file"])
        if case["expect"] == "refuse":
            cli.refuses("enhance", source, saying=case["file"])
            continue
        record = cli.json("enhance", source)["files"][0]
        assert bool(record["warnings"]) == (case["expect"] == "warn"), record
        samples, info = read_audio(Path(record["output"]))
        assert (info.rate, info.channels) == (case["rate"], case["channels"]), case
        assert case["frames"] in (None, len(samples)) and case["subtype"] in (None, info.subtype), (
            case
        )
    assert np.abs(sf.read("cases/float-over.enhanced.wav")[0]).max() > 2
    assert_array_equal(*sf.read("cases/stereo-identical.enhanced.wav")[0].T)


@needs_shared
def test_the_public_wav_files(cli):
    with (ODD_FILES / "public" / "expected.tsv").open() as table:
        cases = list(csv.DictReader(table, delimiter="\t"))
    for case in cases:
        source = ODD_FILES / "public" / case["file"]
        command = f"enhance {UNCHANGED} --overwrite -o out.wav"
        if "64bit.wav" in source.name:  # libsndfile cannot read these.
            cli(command, source)
            assert_allclose(sf.read("out.wav")[0][:, 0], [-1, -0.5, 0, 0.5, 1], atol=1e-6)
            continue
        if case["expect"] in ("refuse", "either"):
            cli.refuses(command, source, saying=source.name)
            continue
        messages = cli(command, source).messages
        samples, rate = sf.read("out.wav", always_2d=True)
        assert (rate, *samples.shape) == tuple(
            int(case[key]) for key in ("rate", "frames", "channels")
        )
        assert_allclose(samples, sf.read(source, always_2d=True)[0], atol=1e-9)
        assert any("cut off" in message for message in messages) == (case["expect"] == "warn")


@pytest.mark.parametrize(
    ("name", "subtype"),
    [
        *(
            ("a.wav", s)
            for s in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")
        ),
        *[("a.rf64", "PCM_24"), ("a.w64", "FLOAT"), ("a.flac", "PCM_24"), ("a.aiff", "PCM_16")],
        *[("a.caf", "ALAC_16"), ("a.au", "ULAW")],
    ],
)
def test_lossless_formats_come_through_bit_for_bit(cli, name, subtype):
    sf.write(name, np.c_[sample("noisy"), sample("clean")][:9001], 16000, subtype)
    output = cli.json(f"enhance {name} {UNCHANGED}")["files"][0]["output"]
    assert (sf.info(output).format, sf.info(output).subtype) == (sf.info(name).format, subtype)
    assert_allclose(sf.read(output)[0], sf.read(name)[0], atol=1e-12)


@pytest.mark.parametrize("kind", ["ogg", "opus", "mp3", "aiff", "flac", "m4a"])
def test_conversion_keeps_tags_and_timing_and_is_repeatable(cli, kind):
    with sf.SoundFile("tagged.wav", "w", 16000, 1) as file:
        file.title, file.artist = "Gespräch", "A. Speaker"
        file.write(sample("clean"))
    for name in "ab":
        cli(f"enhance tagged.wav {UNCHANGED} -o {name}.{kind}")
    assert Path(f"a.{kind}").read_bytes() == Path(f"b.{kind}").read_bytes()
    cli(f"enhance a.{kind} {UNCHANGED} -o back.wav")
    with sf.SoundFile("back.wav") as file:
        assert (file.title, file.artist) == ("Gespräch", "A. Speaker")
        scores = neuroekf_cli.evaluate(sample("clean"), file.read()[: len(sample("clean"))], 16000)
    assert scores["delay"] == 0 and scores["snr"] > 12


@needs_ffmpeg
@pytest.mark.parametrize("name", ["a.flac", "a.mp3", "a.ogg", "a.opus", "a.aiff"])
def test_tags_that_libsndfile_does_not_know_survive(cli, name):
    more = "-write_id3v2 1" if name == "a.aiff" else ""
    ffmpeg("-i noisy.wav -metadata title=One -metadata interviewer=" + "x" * 70000, more, name)
    found = probe(cli.json(f"enhance {name} --method lsa")["files"][0]["output"])
    tags = found["format"].get("tags", {}) | found["streams"][0].get("tags", {})
    assert (tags["title"], tags["interviewer"]) == ("One", "x" * 70000)


@needs_ffmpeg
def test_time_code_and_channel_mask_survive_and_follow_a_change_of_rate(cli):
    ffmpeg(
        "-i noisy.wav -af pan=2.1|FL=c0|FR=c0|LFE=c0 -c:a pcm_s24le",
        "-write_bext 1 -metadata time_reference=160000 a.wav",
    )
    for flags, time, samples in (
        ("", 160000, None),
        ("--output-rate 48000 --preview 1-2", 528000, 48000),
    ):
        cli(f"enhance a.wav --method lsa -o b.wav --overwrite {flags}")
        found = probe("b.wav")
        assert found["format"]["tags"]["time_reference"] == str(time)
        assert (found["streams"][0]["channel_layout"], found["streams"][0]["codec_name"]) == (
            "2.1",
            "pcm_s24le",
        )
        assert sf.info("b.wav").frames == (samples or len(sample("noisy")))
    assert "time code" in cli("enhance a.wav --method lsa -o b.flac").messages[0]


@needs_ffmpeg
@pytest.mark.parametrize("kind", ["mp4", "mkv", "mov"])
@pytest.mark.parametrize("offset", [0, 0.5])
def test_a_video_keeps_its_picture_and_its_sync(cli, kind, offset):
    ffmpeg(
        f"-f lavfi -i testsrc=d=6:s=64x64 -itsoffset {offset} -i noisy.wav",
        f"-c:v mpeg4 -c:a aac a.{kind}",
    )
    cli(f"enhance a.{kind} --method lsa")
    pictures, sounds = [], []
    for name in (f"a.{kind}", f"a.enhanced.{kind}"):
        pictures.append(ffmpeg(f"-i {name} -map 0:v -c copy -f md5 -"))
        start = float(probe(name)["streams"][0]["start_time"])
        sound = ffmpeg(
            f"-copyts -i {name} -map 0:a",
            f"-af asetpts=PTS-{start}/TB,aresample=async=1:first_pts=0 -f f32le -",
        )
        sounds.append(np.frombuffer(sound, "f")[:80000])
    assert pictures[0] == pictures[1]
    scores = neuroekf_cli.evaluate(*sounds, 16000)
    assert abs(scores["delay"]) <= 16 and 3 < scores["snr"] < 15


@needs_ffmpeg
@pytest.mark.parametrize(
    ("codec", "subtype"),
    [("pcm_s24be", "PCM_24"), ("pcm_s32le", "PCM_32"), ("pcm_f32be", "FLOAT")],
)
def test_a_video_containers_bit_depth_survives(cli, codec, subtype):
    ffmpeg(f"-i noisy.wav -c:a {codec} a.mov")
    cli("enhance a.mov --method lsa")
    cli("enhance a.mov --method lsa -o b.wav")
    assert probe("a.enhanced.mov")["streams"][0]["codec_name"] == codec
    assert sf.info("b.wav").subtype == subtype


@needs_ffmpeg
def test_a_video_without_sound_is_refused_as_such(cli):
    ffmpeg("-f lavfi -i testsrc=d=1:s=64x64 -c:v mpeg4 a.mp4")
    cli.refuses("enhance a.mp4", saying="a.mp4: this video has no audio track")


@pytest.mark.parametrize("kind", ["m4a", "aac", "wma", "mp4", "mov", "mkv", "webm"])
def test_no_ffmpeg_program_is_needed(cli, monkeypatch, kind):
    monkeypatch.setenv("PATH", "")
    cli(f"enhance noisy.wav {UNCHANGED} -o memo.{kind}")
    assert not cli(f"enhance memo.{kind} --method lsa").messages
    samples = read_audio(Path(f"memo.enhanced.{kind}"))[0][:, 0]
    size = min(len(samples), len(sample("clean")))
    assert neuroekf_cli.evaluate(sample("clean")[:size], samples[:size], 16000)["si_sdr"] > 8


def test_amr_is_read(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    frames = np.random.default_rng(0).integers(256, size=(50, 32), dtype=np.uint8)
    frames[:, 0] = 0x3C  # 20 ms at 12.2 kb/s.
    Path("memo.amr").write_bytes(b"#!AMR\n" + frames.tobytes())
    cli("enhance memo.amr --method lsa --format wav")
    assert (sf.info("memo.enhanced.wav").samplerate, sf.info("memo.enhanced.wav").frames) == (
        8000,
    ) * 2


def test_an_m4a_without_its_index_names_the_way_out(cli):
    Path("memo.m4a").write_bytes(b"\0\0\0\x20ftypM4A " + bytes(100))
    cli.refuses("enhance memo.m4a", saying="index at its end is missing")


def test_a_playlist_is_not_followed(cli):
    Path("list.m4a").write_text("ffconcat version 1.0\nfile noisy.wav\n")
    cli.refuses("enhance list.m4a", saying="not audio in a known format")


def test_plain_wav_loads_neither_pyav_nor_mutagen(cli):
    script = (
        "import sys; from neuroekf_cli.cli.main import run; assert not run(); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, "enhance", "noisy.wav", "--method", "lsa"]
    assert not {"av", "mutagen"} & set(subprocess.check_output(command, text=True).split())


@pytest.mark.parametrize(
    ("name", "subtype"),
    [
        ("a.wav", "PCM_24"),
        ("a.wav", "IMA_ADPCM"),
        ("a.flac", None),
        ("a.aiff", None),
        ("a.ogg", None),
        ("a.mp3", None),
    ],
)
def test_a_cut_off_file_is_recovered_with_a_warning(cli, name, subtype):
    sf.write(name, np.tile(sample("noisy"), 3), 16000, subtype)
    whole = sf.read(name)[0]
    os.truncate(name, os.path.getsize(name) * 2 // 3)
    assert "cut off" in cli(f"enhance {name} {UNCHANGED} -o out.wav --subtype FLOAT").messages[0]
    found = sf.read("out.wav")[0]
    assert 0.55 < len(found) / len(whole) < 0.7
    assert_allclose(found[:-1100], whole[: len(found) - 1100], atol=1e-6)


@pytest.mark.parametrize("subtype", ["PCM_16", "MS_ADPCM"])
@pytest.mark.parametrize("silent_start", [False, True])
def test_a_header_that_says_zero_is_repaired(cli, subtype, silent_start):
    sf.write("a.wav", np.r_[np.zeros(9000 * silent_start), sample("noisy")], 16000, subtype)
    whole, content = read_audio(Path("a.wav"))[0][:, 0], bytearray(Path("a.wav").read_bytes())
    struct.pack_into("<I", content, content.index(b"data") + 4, 0)
    Path("a.wav").write_bytes(content)
    assert "recovered" in cli(f"enhance a.wav {UNCHANGED} -o out.wav --subtype FLOAT").messages[0]
    assert_allclose(sf.read("out.wav")[0], whole, atol=1e-6)


@pytest.mark.parametrize("subtype", ["PCM_16", "ULAW", "ALAW"])
def test_overload_clips_and_says_so(cli, subtype):
    loud = 4 * sample("clean")
    sf.write("loud.wav", loud, 16000, "FLOAT")
    assert (
        "were clipped"
        in cli(f"enhance loud.wav {UNCHANGED} -o out.wav --subtype {subtype}").messages[0]
    )
    error = sf.read("out.wav")[0] - loud.clip(-1, 1)
    assert np.abs(error).max() < 0.04 and (subtype != "PCM_16" or abs(error.mean()) < 1e-6)


def test_wav_becomes_rf64_past_its_limit(cli, monkeypatch):
    monkeypatch.setattr(wav_writer, "RIFF_LIMIT", 100_000)
    cli(f"enhance noisy.wav {UNCHANGED} -o out.wav")
    assert sf.info("out.wav").format == "RF64"
    assert_array_equal(sf.read("out.wav")[0], sample("noisy"))


@pytest.mark.parametrize(
    ("rate", "channels", "saying"),
    [(4000, 1, "8000 to 192000"), (384000, 1, "8000 to 192000"), (8000, 65, "1 to 64")],
)
def test_limits(cli, rate, channels, saying):
    sf.write("a.wav", np.zeros((100, channels)), rate)
    cli.refuses("enhance a.wav", saying=saying)


@posix
@pytest.mark.skipif(sys.platform == "darwin", reason="its file systems take only UTF-8 names")
def test_a_name_that_is_not_utf8(cli):
    name = os.fsdecode(b"caf\xe9 $1$.flac")
    sf.write(os.fsencode(name), sample("noisy"), 16000)
    record = cli.json("enhance --method lsa --plot p.png", name)["files"][0]
    assert sf.info(os.fsencode(record["output"])).frames == len(sample("noisy"))


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e39])
@pytest.mark.parametrize("kind", ["wav", "flac", "ogg", "mp3", "m4a"])
@pytest.mark.parametrize("piped", [False, True])
def test_no_writer_takes_a_sample_that_is_not_finite(tmp_path, capsysbinary, piped, kind, bad):
    info, path = AudioInfo(16000, 1), PIPE if piped else tmp_path / f"a.{kind}"
    target, block = choose_encoding(info, kind, rate=48000), sample("noisy")[:, None].copy()
    block[-1] = bad
    with (
        pytest.raises(NeuroEKFError, match="NaN or infinite"),
        create_audio(path, info, target) as write,
    ):
        write(block)
    assert not capsysbinary.readouterr().out and not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["WAV", "W64", "AIFF", "AU", "CAF", "NIST", "VOC", "IRCAM"])
@pytest.mark.parametrize("length", [40000, 30001])
def test_what_libsndfile_writes_is_read_as_it_reads_it(tmp_path, kind, length):
    lacking = (
        "MPEG",
        "DWVW",
    )  # It has no encoder for the one, and FFmpeg no decoder for the other.
    for subtype in (s for s in sf.available_subtypes(kind) if not s.startswith(lacking)):
        sf.write(path := tmp_path / subtype, sample("noisy")[:length], 8000, subtype, format=kind)
        found, info, notes = read(path)
        assert length <= len(found) < length + 600 and not notes, subtype
        assert (info.frames or 0) < 2 * length, subtype
        assert_allclose(found[:length, 0], sf.read(path, length)[0], atol=0.01, err_msg=subtype)


@pytest.mark.parametrize(("kind", "rate", "sid"), [("amr", 8000, 8), ("awb", 16000, 9)])
def test_the_pauses_that_a_phone_does_not_send_are_silence(tmp_path, kind, rate, sid):
    types = [*[0] * 20, sid, 15, 15, *[0] * 20, sid, *[15] * 30]
    (tmp_path / "a").write_bytes(amr(types, kind))
    found, _, notes = read(tmp_path / "a")
    assert not notes
    assert found.reshape(-1, rate // 50).any(1).tolist() == [own == 0 for own in types]


def ogg_pages(subtype):
    sf.write(file := io.BytesIO(), sample("noisy"), 16000, subtype, format="OGG")
    end, pages = len(file.getvalue()), []
    file.seek(0)
    while file.tell() < end:
        pages.append(OggPage(file))
    return pages


@pytest.mark.parametrize("times", [1, 2])
def test_an_ogg_skeleton_is_no_second_recording(tmp_path, times):
    first, *others = ogg_pages("VORBIS")
    skeleton = [OggPage(), OggPage()]
    head = b"fishead\0" + struct.pack("<HH4q20x", 3, 0, 0, 1000, 0, 1000)
    for number, (page, packet) in enumerate(zip(skeleton, [head, b""], strict=True)):
        page.serial, page.sequence, page.packets = first.serial ^ 1, number, [packet]
        page.first, page.last = number == 0, number == 1
    pages = [skeleton[0], first, others[0], skeleton[1], *others[1:]]
    (tmp_path / "a.ogg").write_bytes(b"".join(page.write() for page in pages) * times)
    found, _, notes = read(tmp_path / "a.ogg")
    assert len(found) == times * len(sample("noisy")) and not notes


def test_a_voice_note_need_not_mark_its_last_page(tmp_path):
    pages = ogg_pages("OPUS")
    pages[-1].last = False
    (tmp_path / "a.opus").write_bytes(b"".join(page.write() for page in pages))
    found, _, notes = read(tmp_path / "a.opus")
    assert len(found) >= len(sample("noisy")) and not notes


def test_a_large_cover_does_not_hide_the_format_of_a_file_without_a_name(cli):
    cli(f"enhance noisy.wav {UNCHANGED} -o a.aac")
    (tag := id3.ID3()).add(id3.APIC(mime="image/jpeg", data=bytes(3 << 20)))
    tag.save("a.aac")
    expected = read("a.aac")[0]
    found, info, notes = read(Path("a.aac").rename("audio"))
    assert_array_equal(found, expected)
    assert len(info.covers[0].data) == 3 << 20 and not notes


def test_a_format_that_is_only_read_beside_its_converted_copy(cli):
    Path("in").mkdir()
    for name in ("a.sph", "a.wav", "b.sph"):
        sf.write(
            f"in/{name}", sample("noisy")[:8000], 16000, format=name[2:].replace("sph", "nist")
        )
    cli("enhance in -o out --method lsa")
    assert sorted(os.listdir("out")) == ["a.sph.wav", "a.wav", "b.wav"]
    cli("wiener in/b.sph --taps 8 -o b.wav")
