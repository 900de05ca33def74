"""Options and value types that several commands share."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path, readable=False)
_TIME = r"(?:\d+:){0,2}(?:\d+\.?\d*|\.\d+)"


class Number(click.FloatRange):
    """Click's own range lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("it must be a number.", param, ctx)
        return number


POSITIVE = Number(0, 1e30, min_open=True)


def parse_span(text: str) -> tuple[float, float] | None:
    """START-END in seconds, or None if the text has another form."""
    match = re.fullmatch(f"({_TIME})-({_TIME})", text)
    if not match:
        return None
    start, end = (
        sum(float(part) * 60**power for power, part in enumerate(reversed(time.split(":"))))
        for time in match.groups()
    )
    if not start < end < 1e9:
        raise click.UsageError(f"The stretch {text} must end after it starts.")
    return start, end


def span(_: click.Context, __: click.Parameter, text: str | None) -> tuple[float, float] | None:
    parsed = None if text is None else parse_span(text)
    if text is not None and parsed is None:
        raise click.BadParameter("write START-END, in seconds or [H:]M:S, like 1:30-1:45.")
    return parsed


def as_json(function: Any) -> Any:
    return click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")(
        function
    )


def _announce(_: click.Context, __: click.Parameter, quiet: bool) -> bool:
    os.environ["NEUROEKF_ANNOUNCE_COMPILE"] = "" if quiet else "1"
    return quiet


def common(plot: str | None) -> Callable[[Any], Any]:
    """`plot` says what --plot draws, if the command has it."""

    def decorate(function: Any) -> Any:
        quiet = "Print only warnings and errors."
        function = click.option("-q", "--quiet", is_flag=True, callback=_announce, help=quiet)(
            function
        )
        function = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")(
            function
        )
        if plot:
            function = click.option("--plot", type=PATH, metavar="PNG", help=f"Draw {plot}.")(
                function
            )
        return as_json(function)

    return decorate


def series(function: Any) -> Any:
    decimal = "The decimal mark of text files, where it is ambiguous."
    column = "A column by name or position from 1, or a channel. FILE:C does it for one file."
    function = click.option("--decimal", type=click.Choice(["point", "comma"]), help=decimal)(
        function
    )
    return click.option("--column", "columns", multiple=True, metavar="C", help=column)(function)


def output(help: str, required: bool = True) -> Callable[[Any], Any]:
    return click.option("-o", "--output", "out", type=PATH, required=required, help=help)


def seed(function: Any) -> Any:
    return click.option(
        "--seed", type=click.IntRange(0, 2**32), default=0, help="For random numbers."
    )(function)
