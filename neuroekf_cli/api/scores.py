"""`evaluate`."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli.api.arrays import as_frames, as_rate
from neuroekf_cli.api.messages import for_programs


@for_programs
def evaluate(
    clean: ArrayLike | None, enhanced: ArrayLike, rate: int, *, noisy: ArrayLike | None = None
) -> dict[str, float | None]:
    """The scores of `neuroekf evaluate --json` for one recording. None where one is undefined."""
    from neuroekf_cli.scoring.assessment import assess

    result = as_frames(enhanced, "enhanced")
    reference, before = (
        None if array is None or not np.size(array) else [as_frames(array, name, result.shape[1])]
        for array, name in ((clean, "clean"), (noisy, "noisy"))
    )
    return assess((lambda: reference) if reference else None, [result], before, as_rate(rate))
