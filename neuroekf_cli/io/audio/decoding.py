"""One audio track as samples on its file's clock, so that a video stays in sync."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, repeat
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.audio import demuxing, layout, pcm
from neuroekf_cli.io.audio.formats import AudioInfo

Timed = tuple[float | None, np.ndarray]  # Samples, and when the first of them is due.
_TAGS_IN_MP3 = (b"TAG", b"ID3", b"APETAGEX", b"LYRICSBEGIN")
_AMR_PAUSES = {"amr_nb": (8, 15), "amr_wb": (9, 15)}  # The frame types SID and NO_DATA.
_LOOK_AHEAD = 8  # Time stamps jitter. A gap counts if so many frames agree on it.


class Decoder:
    def __init__(self, file: InputContainer, stream: Any, info: AudioInfo) -> None:
        self._file, self._stream, self.info = file, stream, info
        self._layout, self._reporters = (
            stream.codec_context.layout,
            (file.format.name, stream.codec_context.name),
        )
        self.complaint = ""  # The first sign of damage.
        self.changed = False  # Whether the rate or the channels did.
        self.frames = self.lead = self.reach = 0  # The last is the bytes up to the last packet.
        options = {"err_detect": "crccheck"}
        if (demuxing.kind(file), info.codec) == ("caf", "alac"):
            options["flags2"] = "+skip_manual"  # Its last packet is short, and would be cut again.
        stream.codec_context.options = options

    def note(self, log: Iterable[tuple[int, str, str]]) -> None:
        for level, reporter, text in log:
            telling = level <= av.logging.ERROR or re.search("corrupt|New audio stream", text)
            if telling and reporter in self._reporters:
                self.complaint = self.complaint or " ".join(text.split()).rstrip(".")

    def _decoded(self) -> Iterator[av.AudioFrame]:
        packets = demuxing.packets(self._file, [self._stream])
        tagged, ended = demuxing.kind(self._file) in ("mp3", "aac"), False
        sound = 0.0
        while not ended:
            frames, packet = [], None
            with av.logging.Capture() as log:
                try:
                    ended = (packet := next(packets, None)) is None
                    if packet and (silence := _pause_in_amr(self.info, packet)):
                        frames = [silence]
                    elif not (packet and tagged and bytes(packet).startswith(_TAGS_IN_MP3)):
                        frames = self._stream.decode(packet)
                    elif sound > (self.info.frames or 0) / self.info.rate - 0.2:
                        packets = iter(())  # A picture in a last tag can pass for more frames.
                except av.FFmpegError as error:
                    if isinstance(error, OSError) and packet is None:
                        raise NeuroEKFError(
                            f"only its first {self.frames / self.info.rate:.2f} s could be read "
                            f"({error.strerror}). Copy it again from its source."
                        ) from None
                    self.complaint = self.complaint or str(error.strerror)
            self.note(log)
            if packet and packet.pos is not None:
                self.reach = packet.pos + packet.size
            sound += sum(frame.samples / frame.rate for frame in frames)
            yield from frames

    def _converted(self) -> Iterator[Timed]:
        info, forms = self.info, set()
        for (rate, channels, _, given), frames in groupby(self._decoded(), _form):
            forms.add((rate, channels))
            self.changed = len(forms) > 1
            wanted = None if channels in (1, info.channels) else self._layout
            # A frame that is already as asked for is handed on, which takes far less time.
            form = "fltp" if given == "fltp" and max(channels, info.channels) <= 2 else "dbl"
            resampler = av.AudioResampler(form, wanted, info.rate, threads=1)
            for frame in chain(frames, [None]):
                time = frame.time if frame else None
                for converted in resampler.resample(frame):
                    block = _samples(converted)
                    if channels == 1:
                        block = block.repeat(info.channels, 1)
                    elif info.channel_mask and layout.mask_of(names := demuxing.names(converted)):
                        block = block[:, layout.to_wave_order(names)]
                    yield time, block
                    time = None

    def _timed(self, origin: float | None) -> Iterator[np.ndarray]:
        """Gaps in the time stamps become silence. Beside a picture, overlaps are left out."""
        info, synced, source = self.info, origin is not None, self._converted()
        exact = synced or demuxing.kind(self._file) in ("flac", "ogg")
        longest = (info.frames or 3600 * info.rate) + info.rate  # Any later stamp is damaged.
        ahead: deque[tuple[int | None, np.ndarray]] = deque()  # With how late each is stamped.
        decoded = shift = count = 0
        for item in chain(source, repeat(None, _LOOK_AHEAD)):
            if item:
                time, block = item
                origin = time if origin is None else origin
                late = None if time is None else round((time - (origin or 0)) * info.rate) - decoded
                ahead.append((late, block))
                decoded += len(block)
            if not ahead or (item and len(ahead) < _LOOK_AHEAD):
                continue
            errors = [late - shift for late, _ in ahead if late is not None] or [0]
            gap = errors[0] if synced and not count else max(min(errors), min(max(errors), 0))
            # A stream's opening has steps of its own, such as an encoder's delay without an edit.
            slack = 0.001 * count if synced and count < 3 else 0.015 if exact else 0.1
            block, count = ahead.popleft()[1], count + 1
            if abs(gap) > slack * info.rate:
                if synced and -info.rate / 2 < gap < 0:
                    gap, block = max(gap, -len(block)), block[-gap:]
                elif 0 < gap < longest - self.frames:
                    self.lead += gap * (count == 1)
                    for at in range(0, gap, info.rate):
                        yield np.zeros((min(info.rate, gap - at), info.channels))
                shift += gap
            yield block

    def blocks(self, origin: float | None) -> Iterator[np.ndarray]:
        """`origin` is when the file begins, if the track must stay in step with others."""
        held, full = [], pcm.block_frames(self.info.channels)
        for block in self._timed(origin):
            held.append(block)
            self.frames += len(block)
            if self.frames >= full:
                yield _joined(held)
                held, full = [], self.frames + pcm.block_frames(self.info.channels)
        if any(map(len, held)):
            yield _joined(held)


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate(blocks), float)


def _pause_in_amr(info: AudioInfo, packet: av.Packet) -> av.AudioFrame | None:
    """A phone sends no speech in its pauses, and FFmpeg takes those 20 ms frames for damage."""
    if info.codec not in _AMR_PAUSES or bytes(packet)[0] >> 3 & 15 not in _AMR_PAUSES[info.codec]:
        return None
    frame = av.AudioFrame.from_ndarray(np.zeros((1, info.rate // 50), np.float32), "fltp", "mono")
    frame.rate, frame.pts, frame.time_base = info.rate, packet.pts, packet.time_base
    return frame


def _samples(frame: Any) -> np.ndarray:
    """(frames, channels). `to_ndarray` takes as long as the decoding."""
    if frame.format.is_planar:
        planes = [np.frombuffer(plane, np.float32, frame.samples) for plane in frame.planes]
        return np.array(planes).T
    count = frame.samples * frame.layout.nb_channels
    return np.frombuffer(frame.planes[0], float, count).reshape(frame.samples, -1)


def _form(frame: av.AudioFrame) -> tuple[int, int, str, str]:
    return frame.rate, frame.layout.nb_channels, frame.layout.name, frame.format.name
