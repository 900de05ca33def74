"""`--trim` and `--shorten-pauses` cut a video's picture and other tracks with its sound."""

import re
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_array_equal

from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.io.audio.formats import choose_encoding, extension
from neuroekf_cli.io.audio.reader import open_audio
from neuroekf_cli.io.audio.writer import create_audio
from tests.media import decoded, delay, ffmpeg, frames, probe
from tests.support import needs_ffmpeg, sample, white

pytestmark = needs_ffmpeg
RATE, BITS = 16000, 12
WORDS = sample("clean")[6400:48000]


def numbered_video(name, times, base, sound, codec="libx264"):
    """Each frame shows its number, in stripes. `times` are in ticks of `base`."""
    with av.open("picture.nut", "w") as file:
        stream = file.add_stream("ffv1", 1 / (base * int(min(np.diff(times)))), time_base=base)
        stream.width, stream.height, stream.pix_fmt = 8 * BITS, 16, "yuv420p"
        for number, time in enumerate(times):
            stripes = np.uint8(255 * (number >> np.arange(BITS) & 1)).repeat(8)
            frame = av.VideoFrame.from_ndarray(np.tile(stripes, (16, 1)), "gray")
            frame.pts, frame.time_base = int(time), base
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    sf.write("sound.wav", sound, RATE)
    timing = f"-fps_mode passthrough -enc_time_base:v {base}"
    ffmpeg(f"-i picture.nut -i sound.wav -c:v {codec} {timing} {name}")


def shown(name):
    """The time and the number of each frame."""
    with av.open(name) as file:
        rows = [
            (frame.time, (frame.to_ndarray(format="gray")[8, 4::8] > 128) @ (1 << np.arange(BITS)))
            for frame in file.decode(video=0)
        ]
    return np.array(rows).T


def cut(source, target, time_map, **more):
    with open_audio(Path(source), **more) as reader:
        samples, info = reader.read(), reader.info
        kept = ~time_map.is_cut((np.arange(len(samples)) + 0.5) / info.rate)
        encoding = choose_encoding(info, extension(Path(target)))
        with create_audio(Path(target), info, encoding, time_map=time_map) as write:
            write(samples[kept])


@pytest.mark.parametrize(
    ("kind", "codec", "variable"),
    [
        ("mp4", "libx264", False),
        ("mp4", "libx264", True),
        ("mkv", "libx265 -x265-params log-level=none", False),
        ("webm", "libvpx-vp9 -deadline realtime", True),
        ("mov", "prores", False),
        ("avi", "mpeg4 -c:a pcm_s16le", False),
    ],
)
def test_sound_and_picture_stay_together_over_100_cuts(cli, kind, codec, variable):
    rng, frame = np.random.default_rng(0), 1001 / 30000
    ticks = np.r_[0, np.cumsum(rng.choice([1, 1, 1, 2, 30] if variable else [1], 1500))]
    ticks = ticks[ticks < 1500]
    noise = white(np.empty(round(1500 * frame * RATE)), 0.1)
    numbered_video(f"in.{kind}", ticks, Fraction(1001, 30000), noise, codec)
    starts = 14 * np.arange(100) + rng.integers(0, 5, 100)
    time_map = TimeMap(cuts=(frame * np.c_[starts, starts + rng.integers(2, 9, 100)]).tolist())
    time_map.cuts[:] = map(tuple, time_map.cuts)
    cut(f"in.{kind}", f"out.{kind}", time_map)

    (times, numbers), (given, originals) = shown(f"out.{kind}"), shown(f"in.{kind}")
    times, given = times - times[0], given - given[0]
    moments = np.arange(frame / 2, time_map.to_output(given[-1]), frame)
    on_screen = numbers[np.searchsorted(times, moments) - 1]
    assert_array_equal(on_screen, originals[np.searchsorted(given, time_map.to_input(moments)) - 1])
    assert variable or np.diff(times) == pytest.approx(frame, abs=2e-3)  # Matroska counts in ms.
    sound = np.frombuffer(ffmpeg(f"-i out.{kind} -ar {RATE} -f f32le -"), "f")
    late = round(time_map.to_output(48.0) * RATE)
    assert abs(delay(noise[48 * RATE :][:RATE], sound[late:][:RATE])) < frame * RATE / 2
    starts = [float(stream["start_time"]) for stream in probe(f"out.{kind}")["streams"]]
    assert np.ptp(starts) < frame / 2


def talk():
    pause = np.zeros(3 * RATE)
    samples = np.r_[pause, WORDS, pause, WORDS, pause]
    sf.write("talk.wav", samples + white(samples, 1e-4), RATE)
    return len(samples) / RATE


def test_the_command_cuts_between_frames_and_all_else_follows(cli):
    seconds = talk()
    Path("in.srt").write_text(
        "1\n00:00:00,500 --> 00:00:01,500\nGone\n\n2\n00:00:09,000 --> 00:00:10,000\nSecond\n"
    )
    Path("chapters.txt").write_text(
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=9\ntitle=One\n"
        "[CHAPTER]\nTIMEBASE=1/1\nSTART=9\nEND=14\ntitle=Two\n"
    )
    colours = "-colorspace bt709 -color_primaries bt709 -color_trc bt709 -color_range tv"
    ffmpeg(
        f"-f lavfi -i testsrc2=s=160x96:r=25:d={seconds + 1} -i talk.wav -i in.srt -i chapters.txt",
        f"-map 0 -map 1 -map 1 -map 2 -map_chapters 3 -vf setsar=4/3 -pix_fmt yuv420p {colours}",
        "-c:s mov_text upright.mp4",
    )
    ffmpeg("-i upright.mp4 -map 0:v -map 0:a -map 0:s -c copy -metadata:s:v rotate=90 in.mp4")
    flags = "--trim --shorten-pauses 0.5 --max-reduction 0 --track 1"
    (record,) = cli.json(f"enhance in.mp4 -o out.mp4 {flags}")["files"]
    time_map, before, after = TimeMap(cuts=record["cuts"]), probe("in.mp4"), probe("out.mp4")
    assert len(time_map.cuts) == 3 and record["output_seconds"] < seconds - 7
    picture = after["streams"][0]
    assert float(picture["duration"]) == pytest.approx(record["output_seconds"], abs=0.04)
    colours = ("color_space", "color_transfer", "color_range")
    for key in ("side_data_list", "sample_aspect_ratio", *colours):
        assert picture.get(key) == before["streams"][0].get(key), key
    assert picture["avg_frame_rate"] == "25/1"
    second = time_map.to_output(9.0)
    assert float(after["chapters"][1]["start_time"]) == pytest.approx(second, abs=0.002)
    subtitles = ffmpeg("-i out.mp4 -map 0:s -f srt -").decode()
    start = re.search(r"00:00:(\d\d),(\d+) --> .*\s+.*Second", subtitles)
    assert "Gone" not in subtitles and float(f"{start[1]}.{start[2]}") == pytest.approx(
        second, abs=0.002
    )
    ours, other = (decoded("out.mp4", track=track)[:, 0] for track in (0, 1))
    last = slice(round(second * RATE), round((second + 1.5) * RATE))
    assert abs(delay(ours[last], other[last])) <= 512

    def pixels(name):
        raw = ffmpeg(f"-noautorotate -i {name} -map 0:v -f rawvideo -pix_fmt yuv420p -")
        return np.frombuffer(raw, np.uint8).reshape(-1, 160 * 144).astype(float)

    new = pixels("out.mp4")
    old = pixels("in.mp4")[(25 * time_map.to_input((np.arange(len(new)) + 0.5) / 25)).astype(int)]
    assert 10 * np.log10(255**2 / np.mean((new - old) ** 2, 1).max()) > 40


@pytest.mark.parametrize("codec", ["mjpeg", "prores"])
def test_a_picture_of_whole_frames_is_cut_without_encoding(cli, codec):
    ffmpeg(f"-f lavfi -i testsrc2=s=64x64:r=25:d={talk()} -i talk.wav -c:v {codec} in.mov")
    cli("enhance in.mov -o out.mov --trim --max-reduction 0")
    assert set(frames("out.mov")) < set(frames("in.mov"))


def test_a_picture_is_copied_if_nothing_is_cut(cli):
    ffmpeg("-f lavfi -i testsrc2=s=64x64:r=25:d=5 -i clean.wav -pix_fmt yuv420p in.mp4")
    cli("enhance in.mp4 -o out.mp4 --shorten-pauses 3 --max-reduction 0")
    assert frames("out.mp4") == frames("in.mp4")


@pytest.mark.parametrize(
    ("encoding", "name", "cause"),
    [
        ("-c:v qtrle -pix_fmt argb", "in.mov", "transparency"),
        ("-c:v libx264rgb", "in.mkv", "pixel format"),
        ("-c:v wmv2", "in.wmv", "no good encoder"),
        ("-vf scale=63:63 -pix_fmt yuv420p -c:v libvpx-vp9", "in.mkv", "63 by 63"),
        (
            "-c:v libx265 -pix_fmt yuv420p10le -x265-params 'log-level=none:master-display="
            "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1)'",
            "in.mp4",
            "HDR",
        ),
    ],
)
def test_a_picture_that_would_suffer_is_refused(cli, encoding, name, cause):
    ffmpeg(f"-f lavfi -i testsrc2=s=64x64:r=10:d=1 -i noisy.wav -t 1 {encoding} {name}")
    cli.refuses(f"enhance {name} --trim", saying=cause)
    cli.refuses(f"enhance {name} --trim", saying="--edit-list")
    cli(f"enhance {name} --trim --max-reduction 0 --format wav --edit-list cuts.txt")
