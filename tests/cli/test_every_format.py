"""Every container and codec of docs/reference/formats.md, twice through a folder run.

ffmpeg reads the inputs and the outputs, and makes all inputs for which it has an encoder.
"""

import re
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import soundfile as sf

from neuroekf_cli.io.audio.formats import EXTENSIONS, STAND_INS
from tests.media import amr, delay, ffmpeg, probe, tags
from tests.support import needs_ffmpeg, sample

pytestmark = needs_ffmpeg
TAGS = {"title": "Gespräch 会", "artist": "A. Speaker", "comment": "Take two"}
MOVIE = "-f lavfi -i testsrc=s=256x144:d=1:r=25"
H264, LOSSLESS, LOSSY = "libx264 -pix_fmt yuv420p", 1e-4, 0.3  # Relative errors.
VORBIS = "libvorbis -page_duration 100000"  # ffmpeg misreads the length of a single page.


class Case(NamedTuple):
    extension: str
    audio: str  # ffmpeg's encoder with its flags.
    video: str = ""
    muxer: str = ""
    becomes: str = ""  # The output's codec, if it is another.


CASES = [
    *(Case("wav", f"pcm_{kind}") for kind in ("u8", "s16le", "s24le", "s32le", "f32le", "f64le")),
    *(Case("wav", codec) for codec in ("pcm_mulaw", "pcm_alaw", "adpcm_ms", "adpcm_ima_wav")),
    Case("wav", "libgsm_ms -ar 8000"),
    *(Case(name, "pcm_s24le", muxer="wav") for name in ("wave", "bwf")),
    Case("rf64", "pcm_s16le", muxer="wav -rf64 always"),
    *(Case("w64", codec) for codec in ("pcm_s24le", "pcm_f32le")),
    *(Case(name, "pcm_s24be", muxer="aiff -write_id3v2 1") for name in ("aiff", "aif", "aifc")),
    *(Case("caf", codec) for codec in ("pcm_s16be", "alac")),
    *(Case(name, "pcm_s16be", muxer="au") for name in ("au", "snd")),
    *(Case(name, "flac") for name in ("flac", "ogg", "oga", "mka")),
    *(Case("ogg", codec) for codec in (VORBIS, "libopus")),
    *(Case("opus", "libopus"), Case("mp3", "libmp3lame"), Case("wma", "wmav2")),
    Case("aac", "aac", muxer="adts -write_id3v2 1"),
    *(Case("m4a", "aac"), Case("m4a", "alac"), Case("m4b", "aac"), Case("mka", "pcm_s24le")),
    Case("weba", "libopus", muxer="webm"),
    *(Case(name, name, becomes="pcm_s16le") for name in ("ac3", "eac3", "mp2")),
    *(Case("wv", "wavpack", becomes="pcm_s16le"), Case("voc", "pcm_s16le")),
    Case("sph", "pcm_s16le"),
    *(Case(name, "amr", becomes="pcm_s16le") for name in ("amr", "awb")),
    *(Case(name, "aac", H264) for name in ("mp4", "m4v", "mov", "3gp", "3g2", "flv", "ts")),
    Case("3gpp", "aac", "h263 -s 176x144", "3gp"),
    Case("mp4", "eac3", "libx265 -pix_fmt yuv420p -x265-params log-level=0 -tag:v hvc1"),
    *(Case(name, "ac3", H264) for name in ("mts", "m2ts")),
    Case("ts", "mp2", "mpeg2video", becomes="aac"),
    Case("mov", "pcm_s24le", "prores_ks -profile:v 4444 -pix_fmt yuva444p10le"),
    Case("mov", "pcm_s16be", "dnxhd -profile:v dnxhr_lb -pix_fmt yuv422p"),
    *(Case("mov", "pcm_s16le", f"rawvideo -pix_fmt {form}") for form in ("uyvy422", "rgb24")),
    *(Case("avi", "pcm_s16le", f"rawvideo -pix_fmt {form}") for form in ("yuyv422", "bgr24")),
    *(Case("avi", "pcm_s16le", codec) for codec in ("utvideo -pix_fmt yuv420p", "mjpeg", "ffv1")),
    Case("avi", "libmp3lame", "mpeg4 -tag:v XVID", becomes="pcm_s16le"),
    *(Case("mkv", "flac", H264), Case("mkv", "aac", "ffv1", becomes="flac")),
    Case("webm", "libopus", "libvpx"),
    Case("webm", "libopus", H264, "matroska -live 1"),  # As Chrome records.
    *(Case(name, "wmav2", "wmv2") for name in ("wmv", "asf")),
    Case("flv", "libmp3lame -ar 44100", "flv", becomes="aac"),
    *(Case(name, "mp2", "mpeg1video", becomes="flac") for name in ("mpg", "mpeg")),
    Case("vob", "ac3", "mpeg2video -bf 2", becomes="flac"),
    Case("ogv", VORBIS, "libtheora", becomes="flac"),
]
COVERED = ("flac", "mp3", "m4a", "m4b", "aiff")
# Samples that a codec's last frame can add. See "Length and delay" in the manual.
PADDING = {"aac": 1023, "wmav2": 2047, "ac3": 1535, "eac3": 1535}
PADDING |= {"adpcm_ms": 4095, "adpcm_ima_wav": 4095, "gsm_ms": 320}


def make(case, path):
    if case.extension == "sph":
        sf.write(path, sample("clean")[:16001], 16000, "PCM_16", format="NIST")
    elif case.audio == "amr":
        Path(path).write_bytes(amr([0] * 50, case.extension))
    else:
        picture = f"{MOVIE} -c:v {case.video}" if case.video else ""
        if case.extension in COVERED:
            picture = "-i cover.png -map 0 -map 1 -c:v copy -disposition:v attached_pic"
        labels = {} if case.muxer == "au" else TAGS
        ffmpeg(
            f"-ss 0.5 -t 1.01 -i clean.wav {picture} -ar 48000 -c:a {case.audio}",
            *(f"-metadata '{key}={text}'" for key, text in labels.items()),
            f"-f {case.muxer} {path}" if case.muxer else path,
        )


class Played(NamedTuple):
    audio: dict  # ffprobe's description of the stream.
    tags: dict
    samples: np.ndarray
    pictures: list  # A checksum of each.
    lead: float  # Seconds from the first picture to the first sample.


def played(paths):
    """By path. One ffmpeg reads them all, since starting it takes longer than a file does."""
    listing = "-fps_mode passthrough -enc_time_base -1 -f framemd5"
    ffmpeg(
        "-copyts",
        *(f"-threads 1 -i {path}" for path in paths),
        *(f"-map {n}:a:0 -f f64le {n}.raw" for n in range(len(paths))),
        *(f"-map {n}:a:0 -map {n}:v? {listing} {n}.md5" for n in range(len(paths))),
    )
    results = {}
    for number, path in enumerate(paths):
        found, text = probe(path), Path(f"{number}.md5").read_text()
        audio = next(stream for stream in found["streams"] if stream["codec_type"] == "audio")
        starts = [
            int(re.search(rf"^{index},[^,]+,([^,]+)", text, re.M)[1]) * Fraction(tick)
            for index, tick in re.findall(r"#tb (\d): (.+)", text)
        ]
        samples, pictures = np.fromfile(f"{number}.raw"), re.findall(r"\n1,.* (\w+)", text)
        lead = float(starts[0] - starts[-1])
        results[path] = Played(audio, tags(found, audio["index"]), samples, pictures, lead)
    return results


def check(case, before, after):
    codec, rate = before.audio["codec_name"], int(before.audio["sample_rate"])
    assert after.audio["codec_name"] == (case.becomes or codec)
    assert (int(after.audio["sample_rate"]), after.audio["channels"]) == (rate, 1)
    assert after.pictures == before.pictures
    assert len(after.pictures) == (25 if case.video else int(case.extension in COVERED))
    late = delay(before.samples, after.samples)
    if case.video:  # Its sound may get silence before it.
        assert after.lead + late / rate == pytest.approx(before.lead, abs=0.0015)
    else:
        assert late == 0
    was, now = before.samples[max(0, -late) :], after.samples[max(0, late) :]
    assert 0 <= len(now) - len(was) <= PADDING.get(after.audio["codec_name"], 0)
    exact = codec.startswith(("pcm", "flac", "alac", "wavpack"))
    assert np.std(now[: len(was)] - was) < np.std(was) * (LOSSLESS if exact else LOSSY)
    for key in TAGS.keys() & before.tags.keys():
        assert after.tags.get(key) == before.tags[key], key


def test_every_format_has_a_case():
    """But Monkey's Audio, for which neither ffmpeg nor libsndfile has an encoder."""
    assert {*EXTENSIONS, *STAND_INS} - {case.extension for case in CASES} == {"ape"}


@pytest.mark.slow
def test_sound_picture_and_tags_come_through(cli):
    Path("0").mkdir()
    ffmpeg(MOVIE, "-frames:v 1 cover.png")
    cases = {
        f"0/{n}-{case.audio.split()[0]}.{case.extension}": case for n, case in enumerate(CASES)
    }
    for path, case in cases.items():
        make(case, path)
    before, faults = played(cases), []
    for run in (1, 2):
        records = cli.json(f"enhance {run - 1} -o {run} --method lsa --max-reduction 0 --jobs 1")
        outputs = {Path(file["input"]).as_posix(): file["output"] for file in records["files"]}
        assert outputs.keys() == cases.keys()
        assert [warning for file in records["files"] for warning in file["warnings"]] == []
        outputs = {source: Path(output).as_posix() for source, output in outputs.items()}
        after = played(outputs.values())
        for source, output in outputs.items():
            try:
                check(cases[source], before[source], after[output])
            except AssertionError as error:
                faults.append(f"{source}: {str(error)[:200]}")
        before, cases = after, {output: cases[source] for source, output in outputs.items()}
    assert not faults, "\n".join(faults)
