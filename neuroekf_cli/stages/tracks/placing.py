"""`--align`: where each track lies in the recording. Without it, the check that none is astray."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, flag, warn
from neuroekf_cli.stages.tracks.clocks import MOST_OFFSET, Clock, Jump, find_jump, match
from neuroekf_cli.stages.tracks.survey import Track

_IN_STEP, _TOGETHER = 0.06, 0.01  # Seconds: what can be worked with, and what a room explains.
_ECHO = 1.0  # Seconds. The channels of one file are in step, but a line returns a voice so late.
_DAY = 86400


class Placing(NamedTuple):
    clocks: list[Clock]  # From the recording's time to each track's own.
    clues: list[str | None]  # What each track was lined up by.
    hears: np.ndarray  # (tracks, tracks): whether two share a room.
    apart: float  # The most seconds by which such tracks are still out of step.


def _coded_lag(a: Track, b: Track) -> float | None:
    """A recorder without a clock writes 0."""
    ours, theirs = a.source.time_code, b.source.time_code
    if ours is None or theirs is None or not (ours or theirs):
        return None
    lag = (ours - theirs + _DAY / 2) % _DAY - _DAY / 2
    return lag if abs(lag) <= MOST_OFFSET else None


def _out_of_step(a: Track, b: Track, seconds: float, clue: str) -> NeuroEKFError:
    return NeuroEKFError(
        f"{b.name}: by its {clue} it is up to {seconds:.2f} s out of step with {a.name}. "
        f"Add {flag('align')}."
    )


def _jumps(a: Track, b: Track, jump: Jump) -> NeuroEKFError:
    short, other = (b, a) if jump.size < 0 else (a, b)
    return NeuroEKFError(
        f"{short.name}: it lacks {abs(jump.size):.2f} s that {other.name} has, between "
        f"{jump.after - 0.5:.0f} and {jump.before + 0.5:.0f} s of {a.name}, as when a recorder is "
        "paused. Put that much silence into it there, or split the tracks."
    )


def _rooms(tracks: Sequence[Track], align: bool) -> tuple[list[dict[int, Clock]], float]:
    """The tracks that hear each other, each with the clock that leads to it from the first."""
    rooms, left, apart = [], list(range(len(tracks))), _TOGETHER
    while left:
        queue = [left.pop(0)]
        rooms.append(room := {queue[0]: Clock()})
        for i in queue:
            for j in list(left):
                a, b = tracks[i], tracks[j]
                if not (found := match(a.sketch, b.sketch, _coded_lag(a, b) or 0)):
                    continue
                one_file = a.source is b.source
                if not one_file and (jump := find_jump(a.sketch, b.sketch, found)):
                    raise _jumps(a, b, jump)
                if not align and found.apart > (_ECHO if one_file else _IN_STEP):
                    raise _out_of_step(a, b, found.apart, "bleed")
                one_clock = one_file or not found.clock.drift
                stays = not align or (one_clock and found.apart < _TOGETHER)
                room[j] = room[i].then(Clock() if stays else found.clock)
                apart = max(apart, found.apart * stays)
                left.remove(j)
                queue.append(j)
    return rooms, apart


def _link(
    tracks: Sequence[Track], placed: dict[int, Clock], room: dict[int, Clock]
) -> tuple[Clock, str] | None:
    """The clock to a room's first track, from a file or a time code that it shares with another."""
    for i, j in ((i, j) for i in placed for j in room):
        same = tracks[i].source is tracks[j].source
        if (lag := 0.0 if same else _coded_lag(tracks[i], tracks[j])) is not None:
            return placed[i].then(Clock(lag)).then(
                room[j].inverse()
            ), "file" if same else "time code"
    return None


def _aligned(
    tracks: Sequence[Track], rooms: list[dict[int, Clock]]
) -> tuple[list[Clock], list[str | None]]:
    first, *left = sorted(rooms, key=lambda room: not any(tracks[i].is_talk for i in room))
    placed, clues = dict(first), {i: "bleed" for room in rooms if len(room) > 1 for i in room}
    while found := next(((r, link) for r in left if (link := _link(tracks, placed, r))), None):
        room, (clock, clue) = found
        placed |= {i: clock.then(own) for i, own in room.items()}
        clues = dict.fromkeys(placed, clue) | clues
        left.remove(room)
    astray = sorted((i for room in left for i in room), key=lambda i: not tracks[i].is_talk)
    if set(clues.values()) <= {"file"} or (astray and tracks[astray[0]].is_talk):
        raise NeuroEKFError(
            f"{tracks[astray[0] if astray else -1].name}: {flag('align')} finds nothing to go by: "
            f"no bleed and no time code puts it within five minutes of {tracks[min(first)].name}. "
            f"Line the tracks up in an editor, and leave out {flag('align')}."
        )
    for i in astray:
        warn(f"{tracks[i].name}: it has no talk to align it by, so it starts with the recording.")
    origin = Clock(min(clock.inverse().lag for clock in placed.values()))
    clocks = [origin.then(placed[i]) if i in placed else Clock() for i in range(len(tracks))]
    return clocks, [clues.get(i) if i in placed else None for i in range(len(tracks))]


def place(tracks: Sequence[Track], align: bool) -> Placing:
    rooms, apart = _rooms(tracks, align)
    hears = np.zeros((len(tracks), len(tracks)), bool)
    for room in rooms:
        hears[np.ix_(list(room), list(room))] = True
    if align and len(tracks) > 1:
        clocks, clues = _aligned(tracks, rooms)
    else:
        clocks, clues = [Clock()] * len(tracks), [None] * len(tracks)
        for (i, a), (j, b) in combinations(enumerate(tracks), 2):
            lag = abs(_coded_lag(a, b) or 0)
            if a.is_talk and b.is_talk and not hears[i, j] and lag > _IN_STEP:
                raise _out_of_step(a, b, lag, "time code")
    np.fill_diagonal(hears, False)
    return Placing(clocks, clues, hears, apart)
