"""--mixdown, --debleed, --align and --mono, from the command and from Python."""

import re
import struct
import subprocess
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import soxr
from numpy.testing import assert_allclose

from neuroekf_cli import NeuroEKFError, Stream, enhance, enhance_file
from neuroekf_cli.scoring.loudness import LoudnessMeter
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.recording import Source
from neuroekf_cli.stages.runner import Pipeline, recording_of
from neuroekf_cli.stages.tracks.debleed import Debleed
from tests.media import PICTURE, decoded, delay, ffmpeg
from tests.quality.damage import buzz
from tests.quality.microphones import idle, kept_db, table
from tests.support import NEUROEKF, decibels, needs_ffmpeg, sample, white

RATE, PLAIN = 16000, "--max-reduction 0"
pytestmark = pytest.mark.filterwarnings("ignore::neuroekf_cli.NeuroEKFWarning")


def phrase(name, speed=1.0):
    """Another speed is another voice, which shares no waveform with the first."""
    voice = soxr.resample(sample(name)[RATE // 3 : -RATE // 3], RATE * speed, RATE)
    return 0.05 * voice / voice.std()


@cache
def turns():
    """Two talkers, an overlap of 2 s, and a quiet syllable under the other's turn."""
    word = (
        0.4 * phrase("loudspeaker", 0.9)[RATE // 10 :][: RATE // 3] * np.hanning(RATE // 3) ** 0.5
    )
    return (
        (0, 0.5, phrase("clean")),
        (1, 6.2, phrase("loudspeaker", 0.8)),
        (0, 10.8, phrase("loudspeaker", 1.15)),
        (1, 14.0, word),
        (1, 16.0, phrase("clean", 0.75)[: 3 * RATE]),
    )


@cache
def pair():
    """The second talker is louder in the first microphone than in their own."""
    return table(turns(), 2, RATE, gains_db=(0, -15))


def write(**tracks):
    for name, samples in tracks.items():
        sf.write(f"{name}.wav", samples, RATE, "FLOAT")


def stamp(name, seconds):
    """Gives a WAV a broadcast time code."""
    wav = Path(name).read_bytes()
    body = bytes(338) + struct.pack("<Q", round(seconds * RATE)) + bytes(256)
    rest = b"WAVEbext" + struct.pack("<I", len(body)) + body + wav[12:]
    Path(name).write_bytes(b"RIFF" + struct.pack("<I", len(rest)) + rest)


def time_code(name):
    wav = Path(name).read_bytes()
    return struct.unpack_from("<Q", wav, wav.index(b"bext") + 8 + 338)[0] / RATE


def loudness(samples):
    meter = LoudnessMeter(RATE, 1)
    meter.add(samples[:, None])
    return meter.loudness()


def assert_debled(talk, done, spoken):
    for who in range(done.shape[1]):
        if (quiet := idle(talk, who, RATE)).any():
            assert decibels(done[quiet, who] + 1e-12, talk.mics[quiet, who]) < -20
    for who, start, samples in spoken:
        at = round(start * RATE)
        assert abs(kept_db(talk, done, who, slice(at, at + len(samples)))) < 1.5


def test_the_bleed_goes_and_every_turn_stays():
    talk = pair()
    done = enhance(talk.mics, RATE, debleed=True, max_reduction=0)
    assert_debled(talk, done, turns())
    both = talk.turns.all(1)
    before, after = ((x - talk.own)[both] for x in (talk.mics, done))
    assert all(decibels(after[:, who], before[:, who]) < -4 for who in range(2))


def test_an_empty_seat_is_muted_however_high_its_gain():
    spoken = turns()[:3]
    talk = table(spoken, 3, RATE, gains_db=[-15, -15, 0])
    assert_debled(talk, enhance(talk.mics, RATE, debleed=True, max_reduction=0), spoken)
    levelled = enhance(talk.mics, RATE, debleed=True, level=True, max_reduction=0)
    assert decibels(levelled[:, -1], talk.mics[:, -1]) < -20


@pytest.mark.parametrize("flags", [PLAIN, ""])
def test_an_empty_seat_does_not_talk(cli, flags):
    talk = table(turns()[:2], 3, RATE, gains_db=[-15, -15, 0])
    write(table=talk.mics)
    tracks = cli.json(f"enhance table.wav --mixdown {flags}")["files"][0]["tracks"]
    for track, marks in zip(tracks, talk.turns.T, strict=True):
        assert track["talking_seconds"] == pytest.approx(marks.sum() / RATE, rel=0.3, abs=0.2)


def test_a_lone_talkers_far_microphone_is_left_out_of_a_mix_and_kept_as_a_track():
    talk = table([turn for turn in turns() if turn[0] == 0], 2, RATE, gains_db=[-15, 0])
    mix, quiet = enhance(talk.mics, RATE, mixdown=True, max_reduction=0), idle(talk, 1, RATE)
    assert decibels((mix - talk.mics[:, 0])[quiet] + 1e-12, talk.mics[quiet, 1]) < -20
    assert_allclose(enhance(talk.mics, RATE, debleed=True, max_reduction=0), talk.mics, atol=1e-9)


def test_a_talker_stays_in_both_of_their_microphones_and_the_other_talker_goes():
    talk = pair()
    boom = 0.3 * np.roll(talk.mics[:, 0], 40) + white(talk.mics[:, 0], 1e-4)
    done = enhance(np.c_[talk.mics, boom], RATE, debleed=True, max_reduction=0)
    assert_debled(talk, done[:, :2], turns())
    own, quiet = idle(talk, 1, RATE), idle(talk, 0, RATE)
    assert abs(decibels(done[own, 2], boom[own])) < 0.5
    assert decibels(done[quiet, 2] + 1e-12, boom[quiet]) < -20


def test_a_listeners_hiss_has_one_floor():
    pause = 3 * RATE
    voice, reply = phrase("clean"), phrase("loudspeaker", 0.8)[:RATE]
    a = np.tile(np.r_[voice, np.zeros(pause + RATE)], 3)
    b = np.tile(np.r_[np.zeros(len(voice) + pause), reply], 3)
    mics = np.c_[a + 0.04 * np.roll(b, 60), b + 0.04 * np.roll(a, 60)]
    mics += white(mics, 1e-3)

    def hiss_db(tracks):
        listening = tracks[:, 1].reshape(3, -1)[:, RATE : 8 * RATE]
        return 20 * np.log10(listening.reshape(-1, RATE // 2).std(1) / 1e-3)

    recording = recording_of(Options.checked(debleed=True), [Source("", Format(RATE, 2), [mics])])
    stage = Debleed(recording, denoised=True)
    for_the_denoiser = np.concatenate([stage.process(mics), stage.flush()])
    assert abs(hiss_db(for_the_denoiser)).max() < 3
    assert hiss_db(enhance(mics, RATE, debleed=True)).max() < -15


@pytest.mark.parametrize("late", [0.15, 0.5])
def test_a_call_in_one_file_is_in_step_and_its_echo_goes(late):
    talk = pair()._replace(own=pair().dry)
    echo = 0.05 * np.roll(talk.dry[:, ::-1], round(late * RATE), 0)
    talk = talk._replace(mics=talk.dry + echo + white(echo, 1e-4))
    assert_debled(talk, enhance(talk.mics, RATE, debleed=True, max_reduction=0), turns())


@pytest.mark.parametrize(("at", "lost"), [(5.8, 0.1), (6, 2), (13, 2)])
@pytest.mark.parametrize("names", ["steady.wav paused.wav", "paused.wav steady.wav"])
def test_a_recorder_that_was_paused_is_refused_with_the_place(cli, names, at, lost):
    steady, paused = pair().mics.T
    write(steady=steady, paused=np.delete(paused, np.arange(round(lost * RATE)) + round(at * RATE)))
    with pytest.raises(NeuroEKFError, match=r"paused\.wav: it lacks") as refusal:
        enhance_file(names.split(), "mix.wav", mixdown=True, align=names.startswith("paused"))
    size, after, before = re.search(
        r"lacks (\S+) s.* (\d+) and (\d+) s", str(refusal.value)
    ).groups()
    assert float(size) == pytest.approx(lost, abs=0.02)
    assert at - 3 <= int(after) <= at <= int(before) <= at + lost + 3


def test_a_sound_that_is_played_again_is_no_pause(cli):
    a, b = pair().mics.T
    write(a=np.r_[a, a[: 6 * RATE]], b=b)
    cli(f"enhance a.wav b.wav --mixdown {PLAIN}")


@pytest.mark.parametrize("owner", [0, 1])
def test_of_two_clean_copies_of_a_voice_the_earlier_is_mixed(owner):
    voice = np.pad(phrase("clean"), 4000)
    mics = np.roll(np.column_stack([voice, 0.25 * np.roll(voice, 60)]), owner, 1)
    mix = enhance(mics, RATE, mixdown=True, max_reduction=0)
    assert decibels(mix - voice + 1e-12, mics[:, 1 - owner]) < -20


def test_two_people_at_one_microphone_and_one_at_none_stay():
    spoken = [
        *turns()[:2],
        (2, 13.5, phrase("clean", 1.2)),
        (3, 18.5, phrase("loudspeaker")[:40000]),
    ]
    talk = table(spoken, 4, RATE, gains_db=(0, 0, 0, 0))
    mics = np.column_stack([talk.mics[:, 0] + 0.7 * talk.mics[:, 2], 0.3 * talk.mics[:, 1]])
    done = enhance(mics, RATE, debleed=True, max_reduction=0)
    for who, mic in ((0, 0), (1, 1), (2, 0), (3, 0)):
        at = talk.turns[:, who]
        assert decibels(done[at, mic], mics[at, mic]) > -1.5


def test_tracks_without_bleed_come_out_as_each_alone():
    tracks = pair().dry[: 13 * RATE] + white(pair().dry[: 13 * RATE], 1e-3)
    alone = sum(enhance(track, RATE, method="lsa") for track in tracks.T)
    assert_allclose(enhance(tracks, RATE, mixdown=True, method="lsa"), alone, atol=1e-6)


def test_neither_block_size_nor_threads_matter():
    options, mics = Options.checked(mixdown=True, level=True, max_reduction=0), pair().mics
    results = []
    for size, threads in ((len(mics), 1), (3001, 2)):
        blocks = np.split(mics, range(size, len(mics), size))
        recording = recording_of(options, [Source("table", Format(RATE, 2), blocks)])
        chain = Pipeline(options, recording, threads=threads).chain
        results.append(np.concatenate(list(chain.run(blocks))))
    assert_allclose(*results, atol=1e-6)


def test_unlike_files_become_one_even_episode(cli):
    talk = pair()
    host = soxr.resample(talk.mics[: -RATE // 2, 0], RATE, 24000)
    sf.write("host.flac", np.outer(host, [0, 1]), 24000)
    write(guest=talk.mics[:, 1])
    flags = f"--mixdown --level --loudness -18 {PLAIN} -o mix.wav --output-rate {RATE}"
    (record,) = cli.json(f"enhance host.flac guest.wav {flags}")["files"]
    mix = sf.read("mix.wav")[0]
    assert mix.shape == (len(talk.mics),) and abs(loudness(mix) + 18) < 0.5
    assert np.ptp([loudness(mix[talk.turns[:, i] & ~talk.turns[:, 1 - i]]) for i in (0, 1)]) < 3
    first, second = record["tracks"]
    assert record["inputs"] == [first["input"], second["input"]] == ["host.flac", "guest.wav"]
    assert abs(second["gain_db"] - first["gain_db"] - 15) < 3 and not second["offset_seconds"]
    for track, marks in zip(record["tracks"], talk.turns.T, strict=True):
        assert 0.6 < track["talking_seconds"] * RATE / marks.sum() < 1.1


def test_without_level_a_low_microphone_is_made_up_for_and_nothing_clips(cli):
    talk = pair()
    sf.write("table.wav", talk.mics * 0.99 / abs(talk.mics).max(), RATE, "PCM_16")
    outcome = cli(f"enhance table.wav --mixdown {PLAIN}")
    mix = sf.read("table.enhanced.wav")[0]
    assert np.ptp([loudness(mix[talk.turns[:, i] & ~talk.turns[:, 1 - i]]) for i in (0, 1)]) < 4
    assert not outcome.messages and "table.wav channel 2: " in outcome.out


def test_music_stays_stereo_and_talkers_are_centred():
    time = np.arange(6 * RATE) / RATE
    notes = [
        220 * 2 ** (np.resize(steps, 12)[(2 * time).astype(int)] / 12)
        for steps in ([0, 4, 7], [12, 9])
    ]
    music = np.column_stack(
        [sum(np.sin(2 * np.pi * k * hz * time) / k**2 for k in range(1, 6)) for hz in notes]
    ) * 0.05 * np.exp(-3 * (time % 0.5))[:, None]  # fmt: skip
    voice = np.outer(np.r_[np.zeros(7 * RATE), phrase("clean")], [1, 0])
    mix = enhance([voice, music], RATE, mixdown=True, max_reduction=0)
    assert_allclose(mix[: 6 * RATE], music, atol=1e-6)
    assert_allclose(mix[6 * RATE :], voice[6 * RATE :, [0, 0]] / 2**0.5, atol=1e-6)
    assert enhance([voice, music], RATE, mixdown=True, mono=True, max_reduction=0).ndim == 1


def test_debleed_writes_each_track_in_its_own_form(cli):
    mics = pair().mics
    host = soxr.resample(mics[:-4321, 0], RATE, 44100)
    sf.write("host.flac", np.outer(host, [1, 0.5]), 44100, "PCM_24")
    write(guest=mics[:, 1])
    (record,) = cli.json(f"enhance host.flac guest.wav --debleed {PLAIN} -o out")["files"]
    for source, result in zip(record["inputs"], record["outputs"], strict=True):
        before, after = (sf.info(name) for name in (source, result))
        for key in ("samplerate", "channels", "frames", "subtype"):
            assert getattr(before, key) == getattr(after, key)
    host = soxr.resample(sf.read("out/host.flac")[0][:, 0], 44100, RATE)
    done = np.column_stack([np.pad(host, (0, len(mics) - len(host))), sf.read("out/guest.wav")[0]])
    assert_debled(pair(), done, turns())


def test_a_clipped_track_is_mended_before_it_is_resampled(cli):
    write(a=phrase("clean")[:84000].clip(-0.15, 0.15))
    sf.write("b.wav", np.zeros(24000), 24000)
    flags = f"--mixdown --declip --spare 4-5 {PLAIN} -o mix.wav"
    (record,) = cli.json(f"enhance a.wav b.wav {flags}")["files"]
    mix, raw = sf.read("mix.wav")[0], soxr.resample(sf.read("a.wav")[0], RATE, 24000, "VHQ")
    assert record["stages"]["declip"]["samples_mended"] > 100
    assert abs(mix - raw).max() > 0.05
    assert_allclose(mix[4 * 24000 : 5 * 24000], raw[4 * 24000 : 5 * 24000], atol=1e-4)


def test_a_preview_is_a_part_of_the_mix(cli):
    write(table=pair().mics)
    cli(f"enhance table.wav --mixdown {PLAIN}")
    (record,) = cli.json(f"enhance table.wav --mixdown {PLAIN} --preview 9-12")["files"]
    whole, part = (sf.read(f"table.{mark}.wav")[0] for mark in ("enhanced", "preview"))
    assert_allclose(part, whole[9 * RATE : 12 * RATE], atol=1e-6)
    assert record["seconds"] == 3 and record["scene"]["passages"][0]["start"] >= 9


@pytest.mark.parametrize(("offset", "ppm"), [(0.4, 0), (-3.3, 200), (70, -150)])
def test_tracks_out_of_step_are_refused_and_then_aligned(cli, offset, ppm):
    tracks = [pair().mics[:, 0], soxr.resample(pair().mics[:, 1], RATE, RATE * (1 + ppm / 1e6))]
    early = int(offset < 0)
    tracks[early] = np.r_[white(np.empty(round(abs(offset) * RATE)), 1e-4), tracks[early]]
    write(a=tracks[0], b=tracks[1])
    cli.refuses("enhance a.wav b.wav --mixdown", saying="--align")
    a, b = cli.json(f"enhance a.wav b.wav --debleed --align {PLAIN}")["files"][0]["tracks"]
    assert abs(b["offset_seconds"] - a["offset_seconds"] - offset) < 0.005
    assert abs(b["drift_ppm"] - ppm) < 10 and b["aligned_by"] == "bleed"
    start, quiet = round(abs(offset) * RATE), idle(pair(), 1, RATE)[:-100]
    left = sf.read("b.enhanced.wav")[0][start:][: len(quiet)]
    assert decibels(left[quiet] + 1e-12, pair().mics[:-100, 1][quiet]) < -20


def test_time_codes_align_tracks_without_bleed_and_nothing_else_does(cli):
    write(a=phrase("clean"), b=phrase("loudspeaker"))
    cli.refuses("enhance a.wav b.wav --mixdown --align", saying="nothing to go by")
    stamp("a.wav", 86399)
    stamp("b.wav", 1.5)  # After midnight.
    cli.refuses("enhance a.wav b.wav --mixdown", saying="--align")
    record = enhance_file(["a.wav", "b.wav"], "mix.wav", mixdown=True, align=True, max_reduction=0)
    found = [(track["offset_seconds"], track["aligned_by"]) for track in record["tracks"]]
    assert found == [(0, "time code"), (2.5, "time code")] and time_code("mix.wav") == 86399


def test_aligned_tracks_start_together_and_their_time_codes_say_so(cli):
    write(a=phrase("clean"), b=phrase("loudspeaker"))
    stamp("a.wav", 1002)
    stamp("b.wav", 1000)
    cli(f"enhance a.wav b.wav --align {PLAIN}")
    assert time_code("a.enhanced.wav") == time_code("b.enhanced.wav") == 1000
    assert_allclose(sf.read("a.enhanced.wav")[0][2 * RATE :], phrase("clean"), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "saying", "status"),
    [
        ("clean.wav noisy.wav -o table.mp3", "--mixdown", 1),
        ("clean.wav noisy.wav --debleed -o table.mp3", "--mixdown", 1),
        ("clean.wav noisy.wav --mixdown -o noisy.wav --overwrite", "also an input", 1),
        ("clean.wav noisy.wav --mixdown --debleed", "Give one", 2),
        ("clean.wav noisy.wav --mixdown --removed r.wav", "--removed", 2),
        ("clean.wav noisy.wav --mixdown --preview 50-60", "ends before", 1),
        ("clean.wav gone.wav --mixdown", "gone.wav", 1),
        ("clean.wav - --mixdown", "pipe", 2),
        ("clean.wav --debleed", "two tracks", 1),
        ("many.wav --mixdown", "limit of 32", 1),
    ],
)
def test_refusals(cli, arguments, saying, status):
    write(many=np.zeros((100, 33)))
    cli.refuses(f"enhance {arguments} {PLAIN}", saying=saying, status=status)


@pytest.mark.parametrize("frames", [1, 300, 9000])
def test_short_and_silent_tracks_keep_their_length(frames):
    tracks = [sample("clean")[9000:][:frames], np.zeros(frames), np.zeros((2 + frames // 2, 2))]
    done = enhance(tracks, [RATE, RATE, RATE], debleed=True, level=True, max_reduction=0)
    assert [track.shape for track in done] == [track.shape for track in tracks]


@pytest.mark.parametrize(
    "fault", ["none", "inverted", "late", "early", "late and inverted", "dead"]
)
def test_mono_keeps_the_voice_whole(fault):
    voice = np.pad(sample("clean"), 800)
    other = np.roll(voice, 37 * ("late" in fault) - 500 * (fault == "early"))
    other = white(voice, 1e-3) if fault == "dead" else other * (-1 if "inverted" in fault else 1)
    mono = enhance(np.column_stack([voice, other]), RATE, mono=True, max_reduction=0)
    assert mono.shape == voice.shape
    assert_allclose(mono, other if fault == "early" else voice, atol=2e-4)


def test_mono_keeps_a_faint_talker_who_has_a_channel_alone():
    dry = pair().dry * [1, 0.05]
    mono = enhance(dry, RATE, mono=True, max_reduction=0)
    assert_allclose(mono, dry.sum(1), atol=2e-3)


@pytest.mark.parametrize("gain", [0.05, 0.7, 20])
@pytest.mark.parametrize("late", [0, 1])
def test_mono_keeps_a_talker_who_alone_is_inverted(gain, late):
    voices = np.pad(phrase("clean"), 800), gain * phrase("loudspeaker"), phrase("clean", 0.8)
    sides = (1, -1), (1, 1), (0, 0.3)
    parts = [np.outer(voice, side) for voice, side in zip(voices, sides, strict=True)]
    stereo = np.concatenate(parts)
    stereo[:, 1] = np.roll(stereo[:, 1], late)
    mono = enhance(stereo, RATE, mono=True, max_reduction=0)
    pieces = np.split(mono, np.cumsum([len(part) for part in parts[:-1]]))
    for piece, part, most in zip(pieces, parts, (1, 1, 4), strict=True):
        assert abs(decibels(piece, part[:, 1])) < most


def test_mono_from_the_command_and_from_a_stream(cli):
    clipped = np.outer(sample("clean").clip(-0.2, 0.2), [1, -1, 0])
    write(three=clipped)
    outcome = cli(f"enhance three.wav --mono --declip {PLAIN} -o one.wav --removed gone.wav")
    assert "channel 2 was inverted" in str(outcome) and "channel 3 was dead" in str(outcome)
    written = sf.read("one.wav")[0]
    assert written.ndim == 1 and written.max() > 0.25
    stream = Stream(RATE, 3, mono=True, declip=True, max_reduction=0)
    parts = [*map(stream.process, np.array_split(clipped, 7)), stream.flush()]
    assert_allclose(np.concatenate(parts), written, atol=1e-3)
    with pytest.raises(NeuroEKFError, match="whole recording"):
        Stream(RATE, 3, mixdown=True)


@pytest.mark.parametrize("kind", ["remote", "dead"])
@pytest.mark.parametrize("place", [0, 2])
def test_a_track_that_hears_no_other_joins_a_table(kind, place):
    mics = pair().mics[: 12 * RATE]
    apart = np.zeros(len(mics))
    if kind == "remote":
        apart[7 * RATE :] = phrase("clean", 0.6)[: 5 * RATE]
    done = enhance(np.insert(mics, place, apart, 1), RATE, debleed=True, max_reduction=0)
    assert_allclose(done[:, place], apart, atol=1e-6)
    table_alone = enhance(mics, RATE, debleed=True, max_reduction=0)
    assert_allclose(np.delete(done, place, 1), table_alone, atol=1e-5)


@pytest.mark.parametrize("names", ["humming.wav quiet.wav", "quiet.wav humming.wav"])
def test_hum_on_one_track_is_reported(cli, names):
    voice = phrase("clean")[: 4 * RATE]
    write(humming=voice + buzz(voice, RATE), quiet=phrase("loudspeaker")[: 4 * RATE])
    (record,) = cli.json(f"enhance {names} --mixdown -o mix.wav")["files"]
    assert record["stages"]["dehum"]["hertz"] == pytest.approx(50, abs=0.1)


@needs_ffmpeg
@pytest.mark.parametrize("kind", ["mkv", "mp4"])
@pytest.mark.parametrize("late", [3, -2])
def test_a_mix_fits_the_picture_of_a_camera_that_started_at_another_time(cli, late, kind):
    def picture(name):
        """Each frame's time and checksum."""
        lines = ffmpeg(f"-copyts -i {name} -map 0:v -c copy -f framemd5 -").decode().splitlines()
        base = Fraction(next(line for line in lines if line.startswith("#tb")).split()[-1])
        rows = [line.split(",") for line in lines if not line.startswith("#")]
        return [float(int(row[2]) * base) for row in rows], [row[5] for row in rows]

    host, guest = pair().mics[: 14 * RATE].T
    write(host=host[max(0, -late) * RATE :], guest=guest[max(0, late) * RATE :])
    ffmpeg(PICTURE, f"-i guest.wav -c:a alac camera.{kind}")
    cli(f"enhance camera.{kind} host.wav --mixdown --align {PLAIN} -o mix.{kind}")
    (before, frames), (after, same) = (picture(f"{name}.{kind}") for name in ("camera", "mix"))
    assert frames == same
    assert_allclose(after, np.add(before, max(0, late)), atol=0.01)
    for voice in pair().own[: 14 * RATE].T:
        assert abs(delay(voice, decoded(f"mix.{kind}")[:, 0])) < 0.005 * RATE


def test_tracks_that_an_earlier_run_wrote_are_skipped_and_the_rest_are_made(cli):
    write(**dict(zip(("host", "guest"), pair().mics[: 10 * RATE].T, strict=True)))
    command = f"enhance host.wav guest.wav --debleed {PLAIN} -o out/ --skip-existing"
    cli(command)
    kept, guest = Path("out/host.wav").stat().st_mtime_ns, sf.read("out/guest.wav")[0]
    Path("out/guest.wav").unlink()
    cli(command)
    assert Path("out/host.wav").stat().st_mtime_ns == kept
    assert_allclose(sf.read("out/guest.wav")[0], guest)


def test_a_quiet_mixdown_prints_nothing_as_its_process_ends(cli):
    """soxr reports the resamplers that outlive the interpreter."""
    write(a=sample("clean"), b=sample("clean")[::-1])
    command = f"enhance a.wav b.wav --mixdown {PLAIN} -o mix.wav --overwrite -q"
    cli(command)  # The kernels are compiled.
    done = subprocess.run(NEUROEKF + command.split(), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
