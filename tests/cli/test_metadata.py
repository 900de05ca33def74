"""Titles, covers, chapters and markers cross between formats, and follow cuts."""

import io
import struct
from itertools import pairwise
from pathlib import Path

import mutagen
import numpy as np
import pytest
from mutagen import apev2, asf, flac, id3, mp4

from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.errors import warnings_to
from neuroekf_cli.io.audio import wav_writer
from neuroekf_cli.io.audio.formats import choose_encoding, extension
from neuroekf_cli.io.audio.reader import open_audio
from neuroekf_cli.io.audio.writer import create_audio
from tests.media import PICTURE, convert, ffmpeg, probe, read, tags
from tests.support import needs_ffmpeg, sample

pytestmark = [needs_ffmpeg, pytest.mark.usefixtures("cli")]
HOLD_ALL = ["wav", "flac", "aiff", "ogg", "opus", "mp3", "m4a", "mov", "aac", "wma", "mka"]
CHAPTERS = [(0, 2, "Erstes Stück"), (2, 3, "Pause"), (3, 5.9, "End")]


def episode(name="episode.m4a", chapters=CHAPTERS):
    entry = "[CHAPTER]\nTIMEBASE=1/1000\nSTART={:.0f}\nEND={:.0f}\ntitle={}\n"
    entries = (entry.format(1000 * start, 1000 * end, title) for start, end, title in chapters)
    Path("meta.txt").write_text(";FFMETADATA1\ntitle=One\n" + "".join(entries), "utf-8")
    ffmpeg(PICTURE, "-frames:v 1 cover.png")
    ffmpeg(
        "-i noisy.wav -i meta.txt -i cover.png -map 0 -map 2 -map_metadata 1 -c:v copy",
        f"-disposition:v attached_pic {name}",
    )
    return name


def chapters(name):
    found = probe(name)["chapters"]
    return [(round(float(c["start_time"]), 2), c.get("tags", {}).get("title")) for c in found]


def with_chunks(name, *chunks):
    content = Path("noisy.wav").read_bytes()[8:] + wav_writer.pack(chunks)
    Path(name).write_bytes(wav_writer.pack([(b"RIFF", content)]))


def cut(source, target, *stretches):
    """Writes as the pipeline does, which knows the cuts only when its first block comes."""
    time_map, notes = TimeMap(), []
    with warnings_to(notes.append), open_audio(Path(source)) as reader:
        samples, info = reader.read(), reader.info
        kept = np.ones(len(samples), bool)
        for start, end in stretches:
            kept[round(start * info.rate) : round(end * info.rate)] = False
        encoding = choose_encoding(info, extension(Path(target)))
        with create_audio(Path(target), info, encoding, time_map=time_map) as write:
            time_map.cut(stretches)
            write(samples[kept])
    assert not notes


@pytest.mark.parametrize("kind", HOLD_ALL)
def test_title_cover_and_chapters_go_into_each_format_and_out_again(kind):
    names = [episode(), f"a.{kind}", f"b.{kind}", "c.mp3"]
    for source, target in pairwise(names):
        assert convert(source, target) == []
        assert tags(probe(target))["title"] == "One"
        assert chapters(target) == [(start, title) for start, _, title in CHAPTERS], target
        assert ffmpeg(f"-i {target} -map 0:v -c copy -f data -") == Path("cover.png").read_bytes()


@pytest.mark.parametrize(
    ("kind", "lost"),
    [
        ("webm", "cover"),
        ("caf", "cover, chapters or markers"),
        ("avi", "cover, chapters or markers"),
        ("au", "title, cover, chapters or markers"),
    ],
)
def test_what_has_no_place_is_named(kind, lost):
    assert convert(episode(), f"a.{kind}") == [
        f"a.{kind}: this format cannot hold the input's {lost}."
    ]


@pytest.mark.parametrize("kind", HOLD_ALL)
def test_a_lone_marker_keeps_its_time(kind):
    with_chunks("a.wav", (b"cue ", struct.pack("<III4s8xI", 1, 1, 32000, b"data", 32000)))
    assert convert("a.wav", f"b.{kind}") == []
    assert chapters(f"b.{kind}")[-1][0] == read(f"b.{kind}")[1].chapters[-1].start == 2


def test_an_aiffs_own_markers_are_read():
    convert(episode(), "a.aiff")
    mutagen.File("a.aiff").delete()
    found = read("a.aiff")[1].chapters
    assert [(c.start, c.title) for c in found] == [(start, title) for start, _, title in CHAPTERS]


@pytest.mark.parametrize("kind", ["mp3", "wav", "flac", "m4a", "mka"])
def test_a_title_that_is_not_utf8(kind):
    ffmpeg("-i noisy.wav -t 1 -metadata title=CafX a.avi")
    Path("a.avi").write_bytes(Path("a.avi").read_bytes().replace(b"CafX", b"Caf\xe9"))
    assert convert("a.avi", f"b.{kind}") == []
    assert read(f"b.{kind}")[1].tags["title"] == "Caf\ufffd"


def test_a_title_in_a_wavs_id3_chunk():
    with_chunks("a.wav", (b"id3 ", b"ID3\3\0\0\0\0\0\x10TIT2\0\0\0\6\0\0\0Title"))
    for name in ("b.flac", "b.m4a", "b.wav"):
        convert("a.wav", name)
        assert tags(probe(name))["title"] == "Title"


@pytest.mark.parametrize("kind", HOLD_ALL)
@pytest.mark.parametrize("same_kind", [False, True])
def test_chapters_follow_cuts(kind, same_kind):
    convert(episode(), source := f"a.{kind}" if same_kind else "a.mkv")
    cut(source, f"b.{kind}", (0, 0.5), (2.25, 2.75), (5, 9))
    assert chapters(f"b.{kind}") == [(0, "Erstes Stück"), (1.5, "Pause"), (2, "End")]
    assert read(f"b.{kind}")[1].chapters[-1].end <= 4.2


@pytest.mark.parametrize("kind", ["m4a", "mp3", "flac"])
def test_a_chapter_that_is_cut_out_whole_goes(kind):
    cut(episode(f"a.{kind}".replace("flac", "m4a")), f"b.{kind}", (1.5, 3.5))
    assert chapters(f"b.{kind}") == [(0, "Erstes Stück"), (1.5, "End")]


def test_a_broadcast_waves_time_code_and_regions_follow_cuts():
    def chunks(time, at, length):
        region = wav_writer.pack([(b"ltxt", struct.pack("<II4s8x", 7, length, b"rgn "))])
        return {
            b"bext": struct.pack("<338xQ256x", time),
            b"iXML": b"<BWF_TIME_REFERENCE_LOW>%d</BWF_TIME_REFERENCE_LOW>" % time,
            b"cue ": struct.pack("<III4s8xI", 1, 7, at, b"data", at),
            b"LIST": b"adtl" + region,
        }

    with_chunks("a.wav", *chunks(5, 32000, 32000).items())
    cut("a.wav", "b.wav", (0, 1), (3, 3.5))
    samples, info, notes = read("b.wav")
    assert dict(info.chunks) == chunks(16005, 16000, 24000) and not notes
    assert len(samples) == len(sample("noisy")) - 24000


def test_an_excerpt_has_no_chapters():
    for kind in ("mp3", "m4a", "flac", "wav"):
        convert(episode(), f"a.{kind}")
        convert(f"a.{kind}", f"b.{kind}", start=100)
        assert chapters(f"b.{kind}") == [] and tags(probe(f"b.{kind}"))["title"] == "One"


def test_podcast_and_freeform_tags_of_m4a():
    file = mp4.MP4(episode())
    own = {"purl": ["feed"], "pcst": True, "catg": ["News"], "----:com.apple.iTunes:GUEST": [b"B"]}
    file.update(own | {"----:com.apple.iTunes:iTunNORM": [b"0"], "----:x:iTunSMPB": [b"0"]})
    file.save()
    convert("episode.m4a", "b.m4a", relevelled=True)
    found = mp4.MP4("b.m4a")
    assert {key: found[key] for key in own} == own and not any("iTunNORM" in k for k in found)
    assert not any("iTunSMPB" in key for key in found)


def test_an_mp3s_ape_tag_and_chapter_links():
    tag = id3.ID3(episode("a.mp3"))
    tag.getall("CHAP")[1].sub_frames.add(id3.WXXX(url="link"))
    tag.save()
    (ape := apev2.APEv2()).update({"Guest": "B", "MP3GAIN_MINMAX": "1,2"})
    ape.save("a.mp3")
    assert convert("a.mp3", "b.mp3", relevelled=True) == []
    assert {key: str(text) for key, text in apev2.APEv2("b.mp3").items()} == {"Guest": "B"}
    assert "link" in id3.ID3("b.mp3").pprint()


def test_an_id3_chunk_in_capitals_and_the_chunks_behind_it():
    (tag := id3.ID3()).add(id3.TIT2(text="Interview"))
    tag.save(stored := io.BytesIO())
    cue = struct.pack("<III4s8xI", 1, 1, 8000, b"data", 8000)
    with_chunks("a.wav", (b"ID3 ", stored.getvalue()), (b"cue ", cue))
    assert convert("a.wav", "b.wav") == convert("a.wav", "b.flac") == []
    assert dict(read("b.wav")[1].chunks) == {b"ID3 ": stored.getvalue(), b"cue ": cue}
    assert tags(probe("b.flac"))["title"] == "Interview" and chapters("b.flac")[0][0] == 0.5


@pytest.mark.parametrize("kind", HOLD_ALL)
def test_the_common_tags_go_from_a_wav_into_each_format_and_out_again(kind):
    common = {key: key.title() for key in ("title", "artist", "album", "comment", "copyright")}
    common |= {"date": "2024", "genre": "Speech", "track": "3"}
    ffmpeg("-i noisy.wav -t 1", *(f"-metadata {k}={text}" for k, text in common.items()), "a.wav")
    assert convert("a.wav", f"b.{kind}") == convert(f"b.{kind}", "c.flac") == []
    assert {key: tags(probe("c.flac")).get(key) for key in common} == common


def test_an_older_id3_tag_keeps_its_comment_sort_names_and_second_values():
    ffmpeg("-i noisy.wav -t 1 -id3v2_version 0 a.mp3")
    tag = id3.ID3()
    tag.add(id3.COMM(encoding=1, lang="eng", desc="iTunPGAP", text="0"))
    tag.add(id3.COMM(encoding=1, lang="eng", desc="", text="My comment"))
    tag.add(id3.TSOP(encoding=1, text="Hart, Beth"))
    tag.add(id3.TDRL(encoding=1, text="2024-05-01"))
    tag.add(id3.TCOM(encoding=1, text=["First", "Second"]))
    tag.save("a.mp3", v2_version=3, v23_sep=None)
    assert convert("a.mp3", "b.mp3") == convert("a.mp3", "b.flac") == []
    assert dict(id3.ID3("b.mp3")) == dict(id3.ID3("a.mp3"))
    assert flac.FLAC("b.flac")["comment"] == ["My comment"]


def test_a_wma_keeps_every_value_of_a_tag():
    ffmpeg("-i noisy.wav -t 1 a.wma")
    (file := asf.ASF("a.wma"))["WM/Composer"] = ["First", "Second"]
    file.save()
    convert("a.wma", "b.wma")
    assert list(map(str, asf.ASF("b.wma")["WM/Composer"])) == ["First", "Second"]


@pytest.mark.parametrize("kind", ["flac", "ogg", "mp3", "wav", "wma", "aiff"])
def test_pictures_keep_their_kind_and_description(kind):
    def pictures(name):
        return sorted((p.type, p.mime, p.desc, p.data) for p in flac.FLAC(name).pictures)

    ffmpeg("-i noisy.wav -t 1 a.flac")
    ffmpeg(PICTURE, "-frames:v 1 a.png -frames:v 1 a.gif")
    file = flac.FLAC("a.flac")
    for number, form in ((4, "png"), (3, "gif"), (20, "png")):
        picture = flac.Picture()
        picture.type, picture.mime, picture.desc = number, f"image/{form}", f"Seite {number}"
        picture.data = Path(f"a.{form}").read_bytes()
        file.add_picture(picture)
    file.save()
    assert convert("a.flac", f"b.{kind}") == convert(f"b.{kind}", "c.flac") == []
    assert pictures("c.flac") == pictures("a.flac")
    assert "cover (image/gif)" in convert("a.flac", "b.m4a")[0]
