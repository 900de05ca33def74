from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import click

from neuroekf_cli.cli import options, output
from neuroekf_cli.stages.registry import DEFAULT_METHOD, METHODS, PRESETS, STEPS, Method, Step


def _described(method: Method) -> dict[str, Any]:
    keys = {
        n: {"default": k.default, "help": k.help, "expects": k.expects}
        for n, k in method.keys.items()
    }
    return {
        "name": method.name,
        "summary": method.summary,
        "delay_ms": method.delay_ms,
        "max_reduction": method.max_reduction,
        "lag": method.lag_ms,
        "models": list(method.structures),
        "keys": keys,
    }


def _lines(method: Method) -> Iterator[str]:
    facts = [f"delay on a pipe {method.delay_ms} ms"]
    limit = "--max-reduction up to" if method.limit_adapts else "--max-reduction"
    facts += [f"{limit} {method.max_reduction:g}"] if method.max_reduction else []
    facts += [f"--lag {method.lag_ms:g}"] if method.lag_ms else []
    facts += [f"--model {' or '.join(method.structures)}"] if method.structures else []
    yield f"{method.name}{' (default)' if method.name == DEFAULT_METHOD else ''}: {method.summary}"
    yield f"  {', '.join(facts)}"
    for name, key in method.keys.items():
        words = f" ({key.expects})" if isinstance(key.default, str) else ""
        setting = f"{name}={'auto' if key.default is None else key.default}"
        yield f"  --set {setting:18} {key.help}{words}"
    yield ""


def _flag(step: Step) -> str:
    return f"{step.flag} {step.value.attribute.upper()}" if step.value else step.flag


@click.command("methods")
@options.as_json
def command(as_json: bool) -> None:
    """List the methods, stages and presets of enhance."""
    result = {
        "default": DEFAULT_METHOD,
        "methods": [_described(method) for method in METHODS.values()],
        "stages": [
            {"name": name, "summary": step.summary, "expects": step.value and step.value.expects}
            for name, step in STEPS.items()
        ],
        "presets": [
            {"name": name, "summary": preset.summary, "flags": preset.flags}
            for name, preset in PRESETS.items()
        ],
    }
    lines = [line for method in METHODS.values() for line in _lines(method)]
    lines += ["Stages, in the order in which they run. All but --dehum are off unless asked for."]
    lines += [f"  {_flag(step):24} {step.summary}" for step in STEPS.values()]
    for name, preset in PRESETS.items():
        lines += ["", f"--preset {name}: {preset.summary}", f"  {preset.flags}"]
    output.finish(result, lines, as_json, False)
