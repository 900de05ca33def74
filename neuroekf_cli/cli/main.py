"""The `neuroekf` command: its subcommands, and how errors end it."""

from __future__ import annotations

import gc
import glob
import os
import sys
from contextlib import suppress

import click

from neuroekf_cli import __version__
from neuroekf_cli.cli import (
    compare,
    enhance,
    evaluate,
    identify,
    interrupts,
    kalman,
    lms,
    methods,
    microphone,
    mix,
    output,
    repeats,
    train,
    wiener,
)
from neuroekf_cli.errors import NeuroEKFError, SettingError, describe, warnings_to

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@click.group(
    cls=repeats.Group,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="neuroekf")
def cli() -> None:
    """Denoise speech, and run the classical estimators on audio or on number series.

    \b
    Start with:  neuroekf enhance interview.wav
    """


for module in (
    *(enhance, evaluate, microphone, mix, methods, compare),
    *(identify, lms, wiener, kalman, train),
):
    cli.add_command(module.command)


def _expanded(word: str) -> list[str]:
    """For Windows, whose shells leave * and ? to the program. A name that exists stays as it is."""
    if os.path.lexists(word) or word.startswith("-"):
        return [word]
    word = os.path.expanduser(word)
    wild = "*" in word or "?" in word
    return (wild and sorted(glob.glob(word.replace("[", "[[]"), recursive=True))) or [word]


def run(arguments: list[str] | None = None) -> int:
    """The exit status: 0 for success, 1 for a failed job, 2 for a wrong command line."""
    if arguments is None and os.name == "nt":
        arguments = [name for word in sys.argv[1:] for name in _expanded(word)]
    try:
        with warnings_to(lambda message: output.say(f"Warning: {message}")):
            return cli.main(arguments, prog_name="neuroekf", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "neuroekf"
        status, message = 2, f"{' '.join(error.format_message().split())} See '{path} --help'."
    except NeuroEKFError as error:
        status, message = 2 if isinstance(error, SettingError) else 1, str(error)
    except OSError as error:
        status, message = 1, describe(error)
    except MemoryError:
        status, message = 1, "Out of memory. Use a shorter signal, or fewer --jobs."
    except (click.Abort, KeyboardInterrupt):
        status, message = 130, "Interrupted. Finished outputs are whole, and the others absent."
    with suppress(OSError):  # The terminal may be what went away.
        output.say(f"Error: {message}")
    return status


def _fill_closed_descriptors() -> None:
    """After `2>&-` an output file would get descriptor 2, and C libraries would print into it."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            os.open(os.devnull, os.O_RDWR)
    sys.stderr = sys.stderr or open(os.devnull, "w")  # noqa: SIM115


def main() -> None:
    _fill_closed_descriptors()
    for name in _BLAS_THREADS:  # Our matrices are small, and `--jobs` decides about threads.
        os.environ.setdefault(name, "1")
    interrupts.install()
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    gc.set_threshold(50_000)  # Imports make many objects and no garbage.
    status = run()
    if "soxr" not in sys.modules:  # It would print a report of the resamplers that are left.
        gc.freeze()  # Nor need they be searched on the way out.
    sys.exit(status)
