from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from neuroekf_cli.cli import options, output
from neuroekf_cli.textbook.identification.structures import (
    CRITERIA,
    POLYNOMIALS,
    TRAINERS,
    ModelChoice,
)

_MOST_WEIGHTS_SHOWN = 100


def _order(_: click.Context, __: click.Parameter, text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _parameters(report: dict[str, Any]) -> Iterator[str]:
    if errors := report["standard_errors"]:
        rows = [["parameter", "estimate", "std. error"]]
        for name, values in report["parameters"].items():
            first = report["orders"]["delay"] if name == "B" else 1
            each = [("", values, errors[name])]
            if isinstance(values[0], list):
                labels = (f" of {label}" for label in report["input_names"])
                each = list(zip(labels, values, errors[name], strict=True))
            rows += [
                [f"{name.lower()}{lag}{label}", f"{estimates[lag]:.6g}", f"{spread[lag]:.3g}"]
                for label, estimates, spread in each
                for lag in range(first, len(estimates))
            ]
        yield from output.table(rows)
    elif report["parameter_count"] <= _MOST_WEIGHTS_SHOWN:
        for name, values in report["parameters"].items():
            for row in values if name == "W" else [values]:
                yield f"{name:5}" + "".join(f"{value:10.4f}" for value in row)


def _tests(tests: dict[str, Any]) -> list[str]:
    rows = [["residual test", "statistic", "accepts", "result"]]
    for name, test in tests.items():
        if test:
            accepts = (
                f"up to {test['limit']:.1f}"
                if "limit" in test
                else f"{test['low']:.0f} to {test['high']:.0f}"
            )
            rows.append(
                [
                    name.replace("_", " "),
                    test["statistic"],
                    accepts,
                    "passed" if test["passed"] else "rejected",
                ]
            )
    return output.table(rows)


def _lines(report: dict[str, Any]) -> list[str]:
    orders = "".join(f", {name}={value}" for name, value in report["orders"].items())
    chosen = f" (chosen by {report['criterion']['name'].upper()})" if report["criterion"] else ""
    columns = {"prediction gain, dB": "prediction_gain_db"}
    if report["fit_horizon"] != "simulated":
        columns["fit one step ahead, %" if report["fit_horizon"] else "fit, %"] = "fit_percent"
    if report["input_names"] or report["fit_horizon"] == "simulated":
        columns["simulated fit, %"] = "simulated_fit_percent"
    sources = {"all samples": report, "held out": report["held_out"]}
    if (gain := report["linear_prediction_gain_db"]) is not None:
        sources["all samples, linear, same order"] = {"prediction_gain_db": gain}
    scores = [["", *columns]]
    scores += [[label, *map(source.get, columns.values())] for label, source in sources.items()]
    return [
        f"{report['structure']}{orders}{chosen}: "
        f"{report['parameter_count']} parameters from {report['samples']} samples"
        + (", less their means" if report["mean_removed"] else ""),
        *_parameters(report),
        "",
        *output.table(scores),
        "",
        *_tests(report["tests"]),
        *(["", f"The model is in {report['model']}"] if report["model"] else []),
    ]


@click.command("identify", short_help="Fit a model to audio or numbers, and validate it.")
@click.argument("inputs", nargs=-1, required=True, type=click.Path(readable=False))
@options.output("The model file, MODEL.npz.", required=False)
@click.option("--structure", type=click.Choice(list(POLYNOMIALS)), default="nar", show_default=True)
@click.option(
    "--order",
    default="5",
    callback=_order,
    metavar="N|auto",
    show_default=True,
    help="Of each polynomial, or the net's past samples.",
)
@click.option("--na", type=int, help="Order of A: past outputs.")
@click.option("--nb", type=int, help="Coefficients of B: input samples.")
@click.option("--nc", type=int, help="Order of C: the noise's numerator.")
@click.option("--nd", type=int, help="Order of D: the noise's denominator.")
@click.option("--nf", type=int, help="Order of F: the plant's denominator.")
@click.option(
    "--delay", type=int, default=1, show_default=True, help="Samples from the input to the output."
)
@click.option(
    "--criterion",
    type=click.Choice(CRITERIA),
    default="bic",
    show_default=True,
    help="For --order auto.",
)
@click.option(
    "--remove-mean/--no-remove-mean",
    default=None,
    help="Subtract each signal's mean first.  [default: where the data have offsets]",
)
@click.option(
    "--input",
    "input_names",
    metavar="U",
    multiple=True,
    help="An input of the system: a file, or a column of INPUTS. Repeat it for each.",
)
@click.option("--hidden", type=int, help="tanh units.  [default: 5; direct: 256]")
@click.option(
    "--trainer",
    type=click.Choice(TRAINERS),
    default="lm",
    show_default=True,
    help="For nar and narx.",
)
@click.option("--parallel", is_flag=True, help="Feed the net its own outputs in training.")
@click.option("--linear-path/--no-linear-path", default=True, help="The thesis's net has none.")
@click.option("--passes", type=int, help="Over the data.  [default: lm 30, momentum 20, ekf 5]")
@click.option(
    "--learning-rate",
    type=float,
    default=0.05,
    show_default=True,
    help="Alpha, for --trainer momentum.",
)
@click.option(
    "--momentum", type=float, default=0.01, show_default=True, help="Eta, for --trainer momentum."
)
@options.seed
@options.series
@options.common(plot="the fit, the residual and its tests, and the training error")
def command(
    inputs: tuple[str, ...],
    out: Path | None,
    input_names: tuple[str, ...],
    columns: tuple[str, ...],
    decimal: str | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Fit a model to audio or a number series, and validate its residual.

    \b
      neuroekf identify clean.wav -o speech.npz
      neuroekf identify plant.csv --column y --input u --structure armax --order 2
    """
    choice = ModelChoice(**settings)
    from neuroekf_cli.io.series import Selection
    from neuroekf_cli.textbook.identification.files import identify

    sources = [Selection.named(name, columns, decimal) for name in inputs]
    report = identify(sources, input_names, choice, out, plot, overwrite, show=not quiet)
    output.finish(report, _lines(report), as_json, quiet)
