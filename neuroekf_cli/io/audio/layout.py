"""Which loudspeaker each channel is for.

Inside the program a layout is WAVE's channel mask, and channels stand in the order of its bits.
Readers and writers of formats with another order rearrange them by name.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence

Names = Sequence[str]

SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905


def _table(*layouts: str) -> tuple[Names, ...]:
    return tuple(layout.split() for layout in layouts)


# What each codec can name, in its own order. The first of a size is what no name means.
VORBIS = _table(
    "FL FC FR",
    "FL FR BL BR",
    "FL FC FR BL BR",
    "FL FC FR BL BR LFE",
    "FL FC FR SL SR BC LFE",
    "FL FC FR SL SR BL BR LFE",
)
ALAC = _table(
    "FC FL FR",
    "FC FL FR BC",
    "FC FL FR BL BR",
    "FC FL FR BL BR LFE",
    "FC FL FR BL BR BC LFE",
    "FC FLC FRC FL FR BL BR LFE",
)
AAC = (*ALAC[:4], *_table("FL FR LFE", "FL FR BL BR", "FC FL FR SL SR BL BR LFE"))
FLAC = _table(
    "FL FR FC",
    "FL FR BL BR",
    "FL FR FC SL SR",
    "FL FR FC LFE SL SR",
    "FL FR FC LFE BC SL SR",
    "FL FR FC LFE BL BR SL SR",
)
_FFMPEG = {
    "mono": "FC",
    "stereo": "FL FR",
    "2.1": "FL FR LFE",
    "3.0": "FL FR FC",
    "3.0(back)": "FL FR BC",
    "3.1": "FL FR FC LFE",
    "4.0": "FL FR FC BC",
    "4.1": "FL FR FC LFE BC",
    "quad": "FL FR BL BR",
    "quad(side)": "FL FR SL SR",
    "5.0": "FL FR FC BL BR",
    "5.0(side)": "FL FR FC SL SR",
    "5.1": "FL FR FC LFE BL BR",
    "5.1(side)": "FL FR FC LFE SL SR",
    "6.0": "FL FR FC BC SL SR",
    "6.0(front)": "FL FR FLC FRC SL SR",
    "hexagonal": "FL FR FC BL BR BC",
    "6.1": "FL FR FC LFE BC SL SR",
    "6.1(back)": "FL FR FC LFE BL BR BC",
    "6.1(front)": "FL FR LFE FLC FRC SL SR",
    "7.0": "FL FR FC BL BR SL SR",
    "7.0(front)": "FL FR FC FLC FRC SL SR",
    "7.1": "FL FR FC LFE BL BR SL SR",
    "7.1(wide)": "FL FR FC LFE BL BR FLC FRC",
    "7.1(wide-side)": "FL FR FC LFE FLC FRC SL SR",
    "octagonal": "FL FR FC BL BR BC SL SR",
}
_DESCRIPTIONS, _BITMAP = 0, 1  # Core Audio's layout tags that point to the fields behind them.
_CORE_AUDIO = {
    108: "FL FR BL BR",
    109: "FL FR BL BR FC",
    110: "FL FR BL BR FC BC",
    111: "FL FR BL BR FC BC SL SR",
    113: "FL FR FC",
    114: "FC FL FR",
    115: "FL FR FC BC",
    116: "FC FL FR BC",
    117: "FL FR FC SL SR",
    118: "FL FR SL SR FC",
    119: "FL FC FR SL SR",
    120: "FC FL FR SL SR",
    121: "FL FR FC LFE SL SR",
    122: "FL FR SL SR FC LFE",
    123: "FL FC FR SL SR LFE",
    124: "FC FL FR SL SR LFE",
    125: "FL FR FC LFE SL SR BC",
    126: "FL FR FC LFE SL SR FLC FRC",
    127: "FC FLC FRC FL FR SL SR LFE",
    128: "FL FR FC LFE BL BR SL SR",  # As ffmpeg writes 7.1. Apple has the sides first.
    129: "FL FR SL SR FC LFE FLC FRC",
    131: "FL FR BC",
    132: "FL FR SL SR",
    133: "FL FR LFE",
    134: "FL FR LFE BC",
    135: "FL FR LFE SL SR",
    136: "FL FR FC LFE",
    137: "FL FR FC LFE BC",
    138: "FL FR SL SR LFE",
    139: "FL FR SL SR FC BC",
    140: "FL FR SL SR FC BL BR",
    141: "FC FL FR SL SR BC",
    142: "FC FL FR SL SR BC LFE",
    143: "FC FL FR SL SR BL BR",
    144: "FC FL FR SL SR BL BR BC",
}


def names_of(mask: int | None) -> Names:
    return [name for bit, name in enumerate(SPEAKERS) if (mask or 0) >> bit & 1]


def mask_of(names: Names, channels: int) -> int | None:
    """None unless each channel has a name of its own that WAVE knows."""
    if not len(names) == len(set(names) & set(SPEAKERS)) == channels:
        return None
    return sum(1 << SPEAKERS.index(name) for name in names)


def to_wave_order(names: Names) -> list[int]:
    """For each channel in WAVE's order, where a file with these `names` has it."""
    return sorted(range(len(names)), key=lambda channel: SPEAKERS.index(names[channel]))


def implied(offered: Sequence[Names], channels: int) -> Names:
    return next((names for names in offered if len(names) == channels), ())


def from_ffmpeg(described: str) -> Names:
    """From "5.1", "FL+FR+TC" or "3 channels (FL+FR+TC)"."""
    if described in _FFMPEG:
        return _FFMPEG[described].split()
    return described.rpartition("(")[2].rstrip(")").split("+")


def from_core_audio(body: bytes) -> Names:
    """From the channel chunk of AIFF or CAF."""
    tag, bitmap, count = struct.unpack_from(">III", body.ljust(12, b"\0"))
    if tag >> 16 == _BITMAP:
        return names_of(bitmap)
    if tag >> 16 != _DESCRIPTIONS:
        return _CORE_AUDIO.get(tag >> 16, "").split()
    labels = [int.from_bytes(body[at : at + 4], "big") for at in range(12, len(body), 20)][:count]
    by_label = dict(enumerate(SPEAKERS, 1))
    if 33 in labels:  # With a rear pair, the surround pair is at the sides.
        by_label |= {5: "SL", 6: "SR", 33: "BL", 34: "BR"}
    return [by_label.get(label, "") for label in labels]


def to_core_audio(mask: int) -> bytes:
    return struct.pack(">III", _BITMAP << 16, mask, 0)


def _roles(names: Names) -> Names:
    """A single surround pair is the same pair, whether it is called side or back."""
    return names if "BL" in names else [{"SL": "BL", "SR": "BR"}.get(n, n) for n in names]


def fit(names: Names, channels: int, offered: Sequence[Names]) -> tuple[Names, list[int], bool]:
    """The nearest offered layout, the channel for each of its places, and whether it is the same.

    Without an equal, the channels keep their numbers as counted in WAVE's order.
    """
    sized = [layout for layout in offered if len(layout) == channels]
    for layout in sized:
        if set(_roles(layout)) == set(_roles(names)):
            return layout, [_roles(names).index(role) for role in _roles(layout)], True
    if not sized:
        return (), list(range(channels)), False

    def agreeing(layout: Names) -> int:
        return sum(layout[at] == n for at, n in zip(to_wave_order(layout), names, strict=False))

    layout = max(sized, key=agreeing)
    return layout, [to_wave_order(layout).index(place) for place in range(channels)], False
