"""ffmpeg as the independent maker and reader of recordings."""

import json
import shlex
import subprocess
from pathlib import Path

import numpy as np

from neuroekf_cli.errors import warnings_to
from neuroekf_cli.io.audio.formats import choose_encoding, extension
from neuroekf_cli.io.audio.reader import open_audio, read_audio
from neuroekf_cli.io.audio.writer import create_audio

PICTURE = "-f lavfi -i testsrc=s=32x32:d=2:r=10"


def ffmpeg(*arguments):
    command = ["ffmpeg", "-v", "error", "-nostdin", "-y", *shlex.split(" ".join(arguments))]
    return subprocess.check_output(command)


def probe(path):
    command = ["ffprobe", "-v", "error", "-of", "json", "-show_streams", "-show_format", path]
    command.append("-show_chapters")
    return json.loads(subprocess.check_output(command))


def tags(found, stream=0):
    both = found["format"].get("tags", {}) | found["streams"][stream].get("tags", {})
    return {key.lower(): text for key, text in both.items()}


def decoded(path, channels=1, track=0):
    samples = np.frombuffer(ffmpeg(f"-i {path} -map 0:a:{track} -f f32le -"), "f")
    return samples.reshape(-1, channels)


def frames(path):
    """A checksum of each picture that is shown."""
    listed = ffmpeg(f"-i {path} -map 0:v -fps_mode passthrough -f framemd5 -").decode()
    return [line.split()[-1] for line in listed.splitlines() if not line.startswith("#")]


def amr(types, extension="amr"):
    """A faint AMR or AMR-WB file with a frame of each given type, 20 ms long."""
    sizes = {0: 12, 8: 5, 15: 0} if extension == "amr" else {0: 17, 9: 5, 15: 0}
    opening = b"#!AMR\n" if extension == "amr" else b"#!AMR-WB\n"
    return opening + b"".join(bytes([kind << 3 | 4]) + b"\x11" * sizes[kind] for kind in types)


def delay(reference, other):
    size = 2 * max(len(reference), len(other))
    lags = np.fft.irfft(np.fft.rfft(other, size) * np.fft.rfft(reference, size).conj())
    return (int(lags.argmax()) + size // 2) % size - size // 2


def read(path):
    """The samples, their description, and the warnings."""
    notes = []
    with warnings_to(notes.append):
        return *read_audio(Path(path)), notes


def convert(source, target, start=None, relevelled=False, tracks=(), **wishes):
    """Our reader into our writer, as `enhance` joins them. Returns the warnings."""
    notes, target = [], Path(target)
    with warnings_to(notes.append), open_audio(Path(source), tracks=tracks) as reader:
        encoding = choose_encoding(reader.info, extension(target), **wishes)
        with create_audio(target, reader.info, encoding, start, relevelled) as write:
            for block in reader.blocks():
                write(block)
    return notes
