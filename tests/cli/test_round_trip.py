"""The matrix of docs/reference/formats.md. ffmpeg makes each input and reads each output."""

import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from numpy.testing import assert_allclose

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.audio import wav_writer
from neuroekf_cli.io.audio.formats import EXTENSIONS
from tests.media import PICTURE, convert, decoded, delay, ffmpeg, frames, probe, read, tags
from tests.support import needs_ffmpeg, sample

pytestmark = [needs_ffmpeg, pytest.mark.usefixtures("cli")]

RATE, FRAMES = 48000, 30001
LATE = {"aac": 1024, "mts": 1024, "flv": 1024}
PADDED = {
    "wma": 2047,
    **dict.fromkeys(("aac", "mts", "m4a", "m4b", "mp4", "m4v", "3gp", "mov", "flv"), 1023),
}
SYNONYMS = ("wave", "bwf", "aif", "aifc", "oga", "m4b", "m4v", "ts", "m2ts", "wmv")
UNTAGGED = ("w64", "au", "mts")
SIZES = {"2.1": 3, "3.0": 3, "quad": 4, "4.0": 4, "5.0": 5, "5.1": 6, "5.1(side)": 6, "6.1": 7}
SIZES |= {"mono": 1, "stereo": 2, "7.1": 8}


def source(layout="mono", frames=FRAMES):
    """Noise of its own in each channel, with bass enough for a subwoofer's."""
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=(frames, SIZES[layout])), axis=0)
    hertz = np.fft.rfftfreq(frames, 1 / RATE)[:, None]
    noise = np.fft.irfft(spectrum * (hertz > 30) * (hertz < 3000) / (hertz + 60), frames, axis=0)
    noise *= 0.1 / noise.std()
    noise.astype("f").tofile("source.raw")
    return noise, f"-f f32le -ar {RATE} -ch_layout {layout} -i source.raw"


def origins(reference, found):
    """For each channel that was found, which of the reference's it holds."""
    count = min(len(reference), len(found))
    likeness = np.corrcoef(found[:count].T, reference[:count].T)[: found.shape[1], found.shape[1] :]
    assert likeness.max(1).min() > 0.5
    return likeness.argmax(1).tolist()


@pytest.mark.parametrize("kind", [kind for kind in EXTENSIONS if kind not in SYNONYMS])
def test_each_format_keeps_length_timing_channels_and_title(kind):
    noise, _ = source("stereo")
    with sf.SoundFile("in.wav", "w", RATE, 2) as file:
        file.title = "Gespräch 会"
        file.write(noise)
    lost = [f"a.{kind}: this format cannot hold the input's title."] * (kind in UNTAGGED)
    assert convert("in.wav", f"a.{kind}") == lost and convert(f"a.{kind}", f"b.{kind}") == []
    found = decoded(f"b.{kind}", 2)[LATE.get(kind, 0) :]
    assert delay(noise[:, 0], found[:, 0]) == 0 and origins(noise, found) == [0, 1]
    assert 0 <= len(found) - FRAMES <= PADDED.get(kind, 0)
    assert tags(probe(f"b.{kind}")).get("title") == (None if kind in UNTAGGED else "Gespräch 会")


@pytest.mark.parametrize("rate", [16000, 22050, 32000])
@pytest.mark.parametrize("kind", ["wma", "mp3"])
def test_no_delay_at_any_frame_size(kind, rate):
    sf.write("in.wav", sample("noisy")[:FRAMES], rate)
    convert("in.wav", f"a.{kind}")
    found = decoded(f"a.{kind}")[:, 0]
    assert delay(sample("noisy")[:FRAMES], found) == 0 and len(found) >= FRAMES


@pytest.mark.parametrize(
    ("layout", "chain"),
    [
        ("3.0", "m4a ogg flac mka aiff m4a"),
        ("2.1", "wav flac caf m4a avi"),
        ("quad", "ogg webm opus aac"),
        ("4.0", "aiff mkv mp4"),
        ("5.0", "ogg webm mts"),
        ("5.1", "wav ogg wav opus mov"),
        ("5.1(side)", "caf ogg m4a"),
        ("6.1", "flac opus webm"),
        ("7.1", "wav caf ogg m4a"),
    ],
)
def test_layouts_are_carried_by_name(layout, chain):
    (noise, raw), (first, *others) = source(layout), chain.split()
    name, channels = f"0.{first}", noise.shape[1]
    ffmpeg(raw, name)
    for step, kind in enumerate(others, 1):
        previous, name = name, f"{step}.{kind}"
        assert convert(previous, name) == []
        stated = probe(name)["streams"][0]["channel_layout"]
        assert stated.removesuffix("(side)") == layout.removesuffix("(side)"), name
        found = decoded(name, channels)
        assert origins(noise, found[delay(noise[:, 0], found[:, 0]) :]) == list(range(channels))


@pytest.mark.parametrize(
    ("layout", "kind", "now"),
    [("4.0", "webm", "FL FR BL BR"), ("2.1", "ogg", "FL FR FC"), ("3.0", "w64", "without names")],
)
def test_a_layout_that_a_format_lacks_keeps_its_order_with_a_warning(layout, kind, now):
    noise, raw = source(layout)
    ffmpeg(raw, "a.wav")
    assert f"are now {now}" in convert("a.wav", f"b.{kind}")[0]
    assert origins(noise, decoded(f"b.{kind}", SIZES[layout])) == list(range(SIZES[layout]))


@pytest.mark.parametrize(("kind", "layout"), [("webm", "quad"), ("ogg", "3.0"), ("m4a", "3.0")])
def test_channels_without_names_keep_their_order(kind, layout):
    noise, _ = source(layout)
    sf.write("a.wav", noise, RATE)
    assert convert("a.wav", f"b.{kind}") == []
    assert origins(noise, decoded(f"b.{kind}", SIZES[layout])) == list(range(SIZES[layout]))


def test_alac_and_core_audio_have_orders_of_their_own():
    noise, raw = source("5.1")
    ffmpeg(raw, "a.wav", "a.aiff")
    convert("a.wav", "b.caf", subtype="ALAC_16")
    assert origins(noise, decoded("b.caf", 6)) == origins(noise, read("b.caf")[0]) == [*range(6)]
    content = Path("a.aiff").read_bytes()
    Path("a.aiff").write_bytes(content.replace(b"\0\x79\0\6", b"\0\x7c\0\6", 1))  # C L R Ls Rs LFE
    assert origins(noise, read("a.aiff")[0]) == [1, 2, 0, 5, 3, 4]
    noise, raw = source("7.1")
    ffmpeg(raw, "a.caf")
    content = bytearray(Path("a.caf").read_bytes())
    struct.pack_into(">II", content, content.index(b"chan") + 12, 128 << 16 | 8, 0)  # Sides first.
    Path("a.caf").write_bytes(content)
    assert origins(noise, read("a.caf")[0]) == [0, 1, 2, 3, 6, 7, 4, 5]


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *[("a.w64", "pcm_f32le"), ("a.caf", "alac"), ("a.ogg", "flac"), ("a.m4a", "alac")],
        *[("a.mka", "pcm_s24le"), ("a.mts", "ac3"), ("a.mp4", "eac3"), ("a.avi", "mp3")],
    ],
)
def test_other_codecs_come_back_in_step(name, codec):
    ffmpeg(source("stereo")[1], f"-c:a {codec} {name}")
    assert convert(name, f"b{name}") == []
    before, after = decoded(name, 2), decoded(f"b{name}", 2)
    assert delay(before[:, 0], after[:, 0]) == 0 and 0 <= len(after) - len(before) < 1536
    assert origins(before, after) == [0, 1]


def sound_against_picture(name, noise):
    """Frames from the first picture to where the noise begins."""
    start = next(s["start_time"] for s in probe(name)["streams"] if s["codec_type"] == "video")
    clock = f"asetpts=PTS+(1-{start})/TB,aresample=async=1:first_pts=0:min_hard_comp=0.01"
    sound = np.frombuffer(ffmpeg(f"-copyts -i {name} -map 0:a:0 -af {clock} -f f32le -"), "f")
    return delay(noise[:, 0], sound) - RATE


@pytest.mark.parametrize(
    ("kinds", "offset"),
    [
        *((f"{kind} {kind}", late) for kind in ("mp4", "webm", "mts") for late in (0.5, -0.3)),
        *[("mkv mkv", 0.5), ("mov mkv", 0), ("mts mp4", -0.3), ("mp4 mts", 0)],
    ],
)
def test_a_video_keeps_its_sync(kinds, offset):
    (noise, raw), (before, after) = source(), (f"{n}.{k}" for n, k in enumerate(kinds.split()))
    inputs = f"-itsoffset {max(0, -offset)} {PICTURE} {raw} -af asetpts=PTS+{max(0, offset)}/TB"
    ffmpeg(inputs, "-fps_mode passthrough", "-c:v libx264" * ("webm" not in kinds), before)
    assert convert(before, after) == []
    was = sound_against_picture(before, noise)
    assert abs(was / RATE - offset) < 0.03
    assert abs(sound_against_picture(after, noise) - was) <= RATE / 1000


@pytest.mark.parametrize(
    ("flags", "before", "after"),
    [
        ("-movflags frag_keyframe+empty_moov", "a.mp4", "b.mp4"),
        ("-af asetpts=PTS+gt(T\\\\,0.1)*0.05/TB -c:a aac", "a.mkv", "b.mkv"),
        ("-c:a pcm_s16be -f mov -brand XAVC", "a.mp4", "b.mp4"),
        ("-c:a aac", "a.mkv", "b.mp4"),
        ("-c:v mpeg4 -c:a mp3", "a.avi", "b.avi"),
        ("-c:v mpeg4", "a.mp4", "b.avi"),
        ("-c:v h263 -s 128x96 -c:a aac", "a.3gp", "b.3gp"),
        ("-c:v libtheora -c:a flac", "a.ogv", "b.mkv"),
    ],
    ids=["fragments", "gap", "camera", "reordered frames", "avi", "to avi", "3gp", "ogg"],
)
def test_unusual_videos_keep_their_sync_and_every_frame(flags, before, after):
    noise, raw = source()
    ffmpeg(PICTURE, raw, "-c:v libx264", flags, before)
    assert convert(before, after) == []
    was = sound_against_picture(before, noise)
    assert abs(sound_against_picture(after, noise) - was) <= RATE / 1000
    assert frames(after) == frames(before)


@pytest.mark.parametrize(
    ("before", "video"),
    [
        *[("a.avi", "utvideo -pix_fmt yuv420p"), ("a.avi", "rawvideo -pix_fmt yuyv422")],
        *[("a.avi", "rawvideo -pix_fmt pal8"), ("a.mov", "rawvideo -pix_fmt uyvy422")],
        *[("a.mov", "prores_ks -profile:v 4444 -pix_fmt yuva444p10le"), ("a.mov", "libx264")],
    ],
)
def test_in_any_container_a_picture_is_the_same_or_refused(before, video):
    ffmpeg(PICTURE, source()[1], f"-t 0.3 -c:v {video} -c:a pcm_s16le {before}")
    pictures = frames(before)
    for kind in ("avi", "mov", "mkv", "mp4", "ts", "wmv"):
        try:
            convert(before, f"b.{kind}")
        except NeuroEKFError as error:
            assert "cannot hold this video's picture" in str(error) and not before.endswith(kind)
        else:
            assert frames(f"b.{kind}") == pictures, kind


def test_frames_that_a_trim_hid_stay_hidden(cli):
    ffmpeg(PICTURE, "-i noisy.wav -t 2 -c:v libx264 -bf 0 whole.mp4")
    ffmpeg("-ss 1.1 -i whole.mp4 -c copy late.mp4")
    assert convert("late.mp4", "b.mov") == []
    assert frames("b.mov") == frames("late.mp4") == frames("whole.mp4")[11:]
    cli.refuses("enhance late.mp4 --method lsa -o b.mkv", saying="would show again. Add --format")
    content = bytearray(Path("whole.mp4").read_bytes())
    struct.pack_into(">I", content, content.index(b"elst") + 12, 1000)  # It ends after 1 s.
    Path("early.mp4").write_bytes(content)
    for name in ("c.mp4", "c.mkv"):
        convert("early.mp4", name)
        assert frames(name) == frames("early.mp4") == frames("whole.mp4")[:10]


def test_a_video_in_ogg_does_not_lose_its_picture(cli):
    ffmpeg(PICTURE, "-i noisy.wav -t 2 -c:v libtheora a.ogg")
    cli.refuses("enhance a.ogg --method lsa", saying="Add --format mkv")
    cli("enhance a.ogg --method lsa --format mkv")
    assert frames("a.enhanced.mkv") == frames("a.ogg")


@pytest.mark.parametrize("kind", ["m4a", "aac", "opus", "ogg", "webm", "flac"])
@pytest.mark.parametrize("layout", ["5.1", "6.1", "7.1"])
def test_microphones_without_names_are_coded_equally(kind, layout):
    noise = np.diff(source(layout)[0], axis=0)  # Flat up to 3 kHz, so with little bass.
    sf.write("a.wav", noise, RATE)
    assert convert("a.wav", f"b.{kind}") == []
    found = decoded(f"b.{kind}", SIZES[layout])[LATE.get(kind, 0) :]
    assert origins(noise, found) == list(range(SIZES[layout]))
    assert found.std(0).min() > 0.9 * found.std(0).max()
    assert read(f"b.{kind}")[1].channel_mask is None


@pytest.mark.parametrize("mask", [0x503F, 0x2D63F], ids=["5.1.2", "7.1.4"])
def test_layouts_with_height_channels(mask):
    noise = np.random.default_rng(0).normal(0, 0.05, (9000, mask.bit_count()))
    noise.astype("f").tofile("source.raw")
    ffmpeg(f"-f f32le -ar {RATE} -ch_layout {mask:#x} -i source.raw -c:a pcm_s24le a.mov")
    for name in ("b.mov", "b.wav", "b.caf", "b.aiff", *["b.flac", "b.mka"] * (len(noise.T) <= 8)):
        assert convert("a.mov", name) == []
        found, info, _ = read(name)
        assert info.channel_mask == mask and origins(noise, found) == list(range(len(noise.T)))


@pytest.mark.parametrize("name", ["a.oga", "a.ogg"])
def test_flac_in_ogg_stays_flac(name):
    ffmpeg(f"-i noisy.wav -c:a flac {name}")
    assert convert(name, f"b{name}") == []
    assert probe(f"b{name}")["streams"][0]["codec_name"] == "flac"
    assert_allclose(decoded(f"b{name}")[:, 0], sample("noisy"))


def test_other_tracks_and_attachments_keep_their_order_and_labels():
    Path("font.ttf").write_text("glyphs")
    Path("words.srt").write_text("1\n00:00:00,100 --> 00:00:00,400\nHello\n")
    ffmpeg(PICTURE, "-frames:v 1 cover.png")
    ffmpeg(
        f"{PICTURE} {source()[1]} -i words.srt -map 1 -map 0 -map 1 -map 2 -c:v mpeg4",
        "-metadata:s:a:0 language=fra -metadata:s:a:1 language=deu -metadata:s:a:1 title=Notes",
        "-metadata:s:s title=Words -disposition:a:0 0 -disposition:a:1 default",
        "-attach font.ttf -metadata:s:t:0 mimetype=font/ttf",
        "-attach cover.png -metadata:s:t:1 mimetype=image/png a.mkv",
    )
    assert "2 audio tracks, and only track 2" in convert("a.mkv", "b.mkv")[0]

    def labels(name):
        keys = ("language", "title", "filename", "mimetype")
        return [
            (s["codec_type"], s["disposition"], *(s["tags"].get(key) for key in keys))
            for s in probe(name)["streams"]
        ]

    assert labels("b.mkv") == labels("a.mkv") and len(labels("a.mkv")) == 6


def test_a_phones_video_keeps_its_tags_time_code_and_fast_start():
    ffmpeg(
        f"{PICTURE} {source()[1]} -timecode 01:00:00:00 -movflags use_metadata_tags+faststart",
        "-metadata com.apple.quicktime.model=Phone",
        "-metadata creation_time=2020-02-02T10:00:00Z a.mov",
    )
    convert("a.mov", "b.mov")
    found, content = probe("b.mov"), Path("b.mov").read_bytes()
    assert tags(found)["com.apple.quicktime.model"] == "Phone"
    assert tags(found)["creation_time"].startswith("2020-02-02T10:00:00")
    assert found["streams"][2]["tags"]["timecode"].startswith("01:00:00:0")
    assert content.index(b"moov") < content.index(b"mdat")


@pytest.mark.parametrize("kind", ["flac", "mp3", "m4a"])
def test_a_cover_survives_also_behind_a_stray_id3_tag(kind):
    ffmpeg(PICTURE, "-frames:v 1 cover.png")
    ffmpeg(
        f"{source()[1]} -i cover.png -map 0 -map 1 -c:v copy -disposition:v attached_pic",
        f"-metadata description=A a.{kind}",
    )
    if kind == "flac":
        Path("a.flac").write_bytes(b"ID3\3\0\0\0\0\0\12" + bytes(10) + Path("a.flac").read_bytes())
    convert(f"a.{kind}", f"b.{kind}")
    assert "A" in tags(probe(f"b.{kind}")).values()
    assert ffmpeg(f"-i b.{kind} -map 0:v -c copy -f data -") == Path("cover.png").read_bytes()


def kilobits(name):
    sizes = ffmpeg(f"-i {name} -map 0:a -c copy -f data -")
    return 8e-3 * len(sizes) / float(probe(name)["format"]["duration"])


@pytest.mark.parametrize(
    ("kind", "channels", "before", "after"),
    [
        *[("mp3", 2, 192, 192), ("mp3", 2, 320, 320)],
        *[("mp3", 1, 320, 320), ("mp3", 2, 128, 128), ("opus", 1, 128, 128), ("ogg", 1, 128, 128)],
        *[("mp3", 1, 32, 96), ("m4a", 1, 48, 96), ("mp3", 2, 48, 128)],
        *[("opus", 1, 24, 64), ("webm", 1, 32, 64)],
    ],
)
def test_a_lossy_output_keeps_its_inputs_bit_rate_above_a_floor(kind, channels, before, after):
    ffmpeg(f"-i noisy.wav -t 3 -ar {RATE} -ac {channels} -b:a {before}k a.{kind}")
    convert(f"a.{kind}", f"b.{kind}")
    expected = after if after != before else kilobits(f"a.{kind}")
    assert kilobits(f"b.{kind}") == pytest.approx(expected, rel=0.15)
    assert len(read(f"b.{kind}")[0]) == len(read(f"a.{kind}")[0])


@pytest.mark.parametrize(
    ("kind", "flag", "rate"),
    [
        ("mp3", "", 96),
        ("mp3", "--bitrate 200000", 200),
        ("opus", "", 64),
        ("m4a", "--bitrate 40k", 40),
    ],
)
def test_the_bitrate_flag_and_its_default(cli, kind, flag, rate):
    cli(f"enhance noisy.wav --method lsa --output-rate {RATE} -o a.{kind} {flag}")
    assert kilobits(f"a.{kind}") == pytest.approx(rate, rel=0.15)


def test_a_bitrate_that_cannot_be_had(cli):
    cli.refuses("enhance noisy.wav -o a.mp3 --bitrate fast", saying="like 128k", status=2)
    cli.refuses("enhance noisy.wav -o a.mp3 --bitrate 320", saying="8 to 160 kb/s")
    assert "is ignored" in cli("enhance noisy.wav --method lsa --bitrate 96").messages[0]


@pytest.mark.parametrize("kind", ["mka", "avi"])
def test_clipping_is_reported_in_videos_containers_too(kind):
    sf.write("loud.wav", 4 * sample("clean"), 16000, "FLOAT")
    assert "were clipped" in convert("loud.wav", f"a.{kind}")[0]
    assert_allclose(decoded(f"a.{kind}")[:, 0], (4 * sample("clean")).clip(-1, 1), atol=1e-4)


@pytest.mark.parametrize("kind", ["flac", "ogg", "opus", "mp3", "aiff", "mka"])
def test_loudness_tags_go_when_the_level_changes(kind):
    stale = "-metadata REPLAYGAIN_TRACK_GAIN=-3dB -metadata R128_TRACK_GAIN=-512"
    ffmpeg(
        source()[1], stale, "-metadata speaker=A", "-write_id3v2 1" * (kind == "aiff"), f"a.{kind}"
    )
    for relevelled in (False, True):
        convert(f"a.{kind}", f"b.{kind}", relevelled=relevelled)
        found = tags(probe(f"b.{kind}"))
        assert found["speaker"] == "A" and sum("gain" in key for key in found) == 2 * (
            not relevelled
        )


def test_a_broadcast_waves_times_follow_and_its_loudness_is_unset(cli):
    def ixml(rate, time, point=""):
        return (
            f"<BWFXML><FILE_SAMPLE_RATE>{rate}</FILE_SAMPLE_RATE>"
            "<DIGITIZER_SAMPLE_RATE>16000</DIGITIZER_SAMPLE_RATE>"
            f"<TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI>{time >> 32}"
            "</TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI>"
            f"<TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO>{time % 2**32}"
            f"</TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO>{point}</BWFXML>"
        ).encode()

    def region(frames):
        return b"adtl" + wav_writer.pack([(b"ltxt", struct.pack("<II4s8x", 1, frames, b"rgn "))])

    def chunks(flags):
        cli(f"enhance a.wav --method lsa -o b.wav --overwrite {flags}")
        return dict(wav_writer.unpack(Path("b.wav").read_bytes()[12:]))

    time, point = 1_300_000_000, "<SYNC_POINT><SYNC_POINT_LOW>{}</SYNC_POINT_LOW></SYNC_POINT>"
    bext = struct.pack("<338xQH64x5h180x", time, 2, *[-2300] * 5)
    more = [(b"bext", bext), (b"iXML", ixml(16000, time, point.format(5))), (b"LIST", region(800))]
    content = Path("noisy.wav").read_bytes()[8:] + wav_writer.pack(more)
    Path("a.wav").write_bytes(wav_writer.pack([(b"RIFF", content)]))
    found = chunks("--output-rate 64000")
    assert found[b"iXML"] == ixml(64000, 4 * time, point.format(20))
    assert (found[b"LIST"], found[b"bext"][346:]) == (region(3200), bext[346:])
    found = chunks("--preview 1-2 --loudness -16")
    assert found[b"iXML"] == ixml(16000, time + 16000) and b"LIST" not in found
    assert found[b"bext"] == struct.pack("<338xQH64x5h180x", time + 16000, 2, *[0x7FFF] * 5)
