"""`evaluate`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli.api.arrays import as_frames, as_rate
from neuroekf_cli.errors import for_programs

if TYPE_CHECKING:
    from neuroekf_cli.scoring.assessment import Scores


@for_programs
def evaluate(
    clean: ArrayLike | None,
    enhanced: ArrayLike,
    rate: int,
    *,
    noisy: ArrayLike | None = None,
    dnsmos: bool = True,
) -> Scores:
    """The scores of `neuroekf evaluate --json` for one recording, as a dictionary.

    A score is None where it is undefined, and the dictionary's `reasons` attribute says why.
    """
    from neuroekf_cli.evaluating.meters import scores_of
    from neuroekf_cli.scoring.alignment import Replayable

    result = Replayable.of(as_frames(enhanced, "enhanced"), as_rate(rate))
    reference, before = (
        None
        if array is None or not np.size(array)
        else Replayable.of(as_frames(array, name, result.channels), result.rate)
        for array, name in ((clean, "clean"), (noisy, "noisy"))
    )
    return scores_of(reference, result, before, dnsmos)
