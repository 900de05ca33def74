"""Which loudspeaker each channel is for.

Inside the program a layout is WAVE's channel mask, and channels stand in the order of its bits.
Readers and writers of formats with another order rearrange them by name.
"""

from __future__ import annotations

from collections.abc import Sequence

from neuroekf_cli.errors import warn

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
_OFFERED = {"vorbis": VORBIS, "opus": VORBIS, "aac": AAC, "alac": ALAC}
# FFmpeg's AAC encoder needs names. These have no subwoofer, keep their order, and stand for none.
EQUAL_IN_AAC = {6: "hexagonal", 7: "7.0", 8: "octagonal"}


def names_of(mask: int | None) -> Names:
    return [name for bit, name in enumerate(SPEAKERS) if (mask or 0) >> bit & 1]


def mask_of(names: Names) -> int | None:
    """None for mono and stereo, and unless each channel has its own name that WAVE knows."""
    if not len(names) == len(set(names) & set(SPEAKERS)) > 2:
        return None
    return sum(1 << SPEAKERS.index(name) for name in names)


def to_wave_order(names: Names) -> list[int]:
    """For each channel in WAVE's order, where a file with these `names` has it."""
    return sorted(range(len(names)), key=lambda channel: SPEAKERS.index(names[channel]))


def lacks_subwoofer(mask: int | None, channels: int) -> bool:
    """Whether a codec's usual layout of this size would keep only the bass of a full channel."""
    return channels in EQUAL_IN_AAC and "LFE" not in names_of(mask)[3:4]


def _roles(names: Names) -> Names:
    """A single surround pair is the same pair, whether it is called side or back."""
    return names if "BL" in names else [{"SL": "BL", "SR": "BR"}.get(n, n) for n in names]


def _fit(names: Names, channels: int, offered: Sequence[Names]) -> tuple[Names, list[int], bool]:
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


def arrange(
    name: object, mask: int | None, channels: int, container: str, codec: str
) -> tuple[Names, list[int]]:
    """The names to declare, and the channel for each. Warns of names that cannot be kept."""
    names = names_of(mask) if len(names_of(mask)) == channels > 2 else ()
    offered = VORBIS if container == "OGG" else _OFFERED.get(codec, ())
    nameless = container in ("W64", "AU") or (container in ("mka", "mkv") and "pcm" in codec)
    if not (offered or nameless) or channels <= 2:
        return names, list(range(channels))
    equal = codec in ("aac", "opus") and lacks_subwoofer(mask, channels)
    fitted, order, same = _fit(names, channels, () if equal else offered)
    if names and not same:
        becomes = " ".join(sorted(fitted, key=SPEAKERS.index)) or "without names"
        warn(
            f"{name}: this format cannot name the channels {' '.join(names)}. "
            f"They keep their order, and are now {becomes}. WAV and FLAC can."
        )
    if codec == "vorbis" or not fitted:
        return fitted, order
    places = to_wave_order(fitted)  # FFmpeg takes WAVE's order, and rearranges it itself.
    return [fitted[place] for place in places], [order[place] for place in places]
