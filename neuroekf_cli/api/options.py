"""The options of `enhance` and its relatives, as programs give them."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from neuroekf_cli.api.arrays import as_frames
from neuroekf_cli.api.models import Model, file_of
from neuroekf_cli.errors import about
from neuroekf_cli.stages.jingle_check import check_jingle
from neuroekf_cli.stages.noise_sample import measure_noise
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Jingle, Jingles


def checked_options(
    *, method: str | None = None, model: Model | str | os.PathLike[str] | None = None, **given: Any
) -> Options:
    return Options.checked(method, file_of(model), **given)


def _jingle(samples: ArrayLike | None, rate: int, name: str) -> Jingle | None:
    if samples is None:
        return None
    frames = as_frames(samples, name)
    with about(name):
        return Jingle(lambda: (frames, rate), check_jingle([frames], rate))


def prepared(
    rate: int,
    noise: ArrayLike | None = None,
    intro: ArrayLike | None = None,
    outro: ArrayLike | None = None,
    **options: Any,
) -> Options:
    checked = checked_options(has_noise=noise is not None, **options)
    checked = checked.with_jingles(
        Jingles(_jingle(intro, rate, "intro"), _jingle(outro, rate, "outro"))
    )
    if noise is None:
        return checked
    return replace(checked, noise=measure_noise([as_frames(noise, "noise")], rate))
