"""A warning for a flag that takes one value and was given several: Click keeps the last."""

from __future__ import annotations

from collections import Counter

import click

from neuroekf_cli.errors import warn


def _warn_of_repeats(command: click.Command, arguments: list[str], parent: click.Context) -> None:
    parser = command.make_parser(click.Context(command, parent, resilient_parsing=True))
    values, _, occurrences = parser.parse_args(list(arguments))
    for option, count in Counter(occurrences).items():
        if not isinstance(option, click.Option) or option.multiple or option.is_flag:
            continue
        if count > 1 and not option.count:
            warn(
                f"{max(option.opts, key=len)} was given {count} times, and takes one value. "
                f"Only the last, {values[str(option.name)]!r}, is used."
            )


class Group(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _warn_of_repeats(command, arguments, ctx)
        return name, command, arguments
