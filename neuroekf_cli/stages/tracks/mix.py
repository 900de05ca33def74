"""The sum of the tracks, with the talkers in the centre."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from neuroekf_cli.stages.protocol import Format, Unreported
from neuroekf_cli.stages.tracks.seating import Seating


def make_up_db(seating: Seating) -> list[float]:
    """For a microphone that was turned down further than the loudest talker's.

    It never lifts a talker past that one, since a gain may have been set to suit the voice.
    """
    gains, owners = np.zeros(len(seating.hears)), seating.owners_db
    for i, others in enumerate(seating.hears):
        if (louder := others & (owners > owners[i])).any():
            top = np.where(louder, owners, -np.inf).argmax()
            gains[i] = np.clip(
                seating.gains_db[top] - seating.gains_db[i], 0, owners[top] - owners[i]
            )
    return gains.tolist()


class Mix(Unreported):
    """Stereo if any track is. A talker then keeps their loudness, at −3 dB in each channel."""

    latency = 0

    def __init__(self, columns: Sequence[slice], gains_db: Sequence[float]) -> None:
        widths = [track.stop - track.start for track in columns]
        out = max(widths)
        pans = (np.eye(out) if width == out else np.full((1, out), out**-0.5) for width in widths)
        self._matrix = np.vstack(
            [pan * 10 ** (gain / 20) for pan, gain in zip(pans, gains_db, strict=True)]
        )

    def gives(self, input_format: Format) -> Format:
        return Format(input_format.rate, self._matrix.shape[1])

    def process(self, block: np.ndarray) -> np.ndarray:
        return block @ self._matrix

    def flush(self) -> np.ndarray:
        return np.empty((0, self._matrix.shape[1]))
