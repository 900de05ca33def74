"""Errors and warnings for programs, which have arguments where the command line has flags."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from neuroekf_cli.errors import NeuroEKFError, current_listener, warnings_to

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Flags that take a word, which must be told from the sentence that goes on after the flag.
_WITH_WORD = "method|preset|format|subtype|structure|trainer|algorithm|bitrate"
_NOT_VALUES = "and|or|is|in|to|for|of|with|must|needs|takes|can|cannot|does|has|will|alone|too"
_FLAG = re.compile(
    rf"(?<![^\s(`])--(?:(?P<worded>{_WITH_WORD}) (?!(?:{_NOT_VALUES})\b)(?P<word>\w+(?:-\w+)*)"
    r"|(?P<name>[a-z]+(?:-[a-z]+)*)(?: (?P<number>-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|nan|-?inf)\b)?)"
    r"(?![-\w/:]|\.\w)"  # That would be a file's name.
)


def _argument(flag: re.Match[str]) -> str:
    if flag["worded"]:
        return f"{flag['worded']}='{flag['word']}'"
    name = flag["name"].replace("-", "_")
    if name.startswith("no_"):
        return f"{name[3:]}=False"
    if name in ("overwrite", "declip", "declick", "separate_channels", "remove_mean"):
        return f"{name}=True"
    return f"{name}={flag['number']}" if flag["number"] else f"`{name}`"


def in_arguments(message: str) -> str:
    """`--max-reduction 12` becomes `max_reduction=12`."""
    return _FLAG.sub(_argument, message)


def for_programs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Every public function wears this."""

    @wraps(function)
    def reworded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        listener = current_listener()
        try:
            with warnings_to(lambda message: listener(in_arguments(message))):
                return function(*args, **kwargs)
        except NeuroEKFError as error:
            error.args = (in_arguments(str(error)),)
            raise

    return reworded
