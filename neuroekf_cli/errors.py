"""The errors and warnings that users are meant to see."""

import errno
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from importlib.util import find_spec
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class NeuroEKFError(ValueError):
    """Bad input. The message is one line: the file, the cause and the way out."""


class SettingError(NeuroEKFError):
    """A wrong option value, whatever the input. The command line exits with status 2."""


class OutOfRange(NeuroEKFError):
    """A stretch that the recording turns out not to reach."""


class NeuroEKFWarning(UserWarning):
    """The work went on, but something about the input deserves a look."""


# Unlike `warnings.catch_warnings`, this keeps the files of a threaded worker apart.
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


_in_python: ContextVar[bool] = ContextVar("in_python", default=False)


def flag(name: str, value: object = None) -> str:
    """An option as the reader of a message writes it: `--lag 2`, or in Python `lag=2`."""
    if _in_python.get():
        return f"`{name}`" if value is None else f"{name}={value!r}"
    words = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{words}"
    return f"--{words}" if value is None else f"--{words} {value}"


def for_programs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Every public function wears this, so that its messages name arguments."""

    @wraps(function)
    def called(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        token = _in_python.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _in_python.reset(token)

    return called


def _warn_program(message: str) -> None:
    """Blames the caller's own line, so that Python shows it once for each such line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("neuroekf_cli", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NeuroEKFWarning, stacklevel=level)


def current_listener() -> Callable[[str], None]:
    return _listener.get() or _warn_program


def warn(message: str) -> None:
    current_listener()(message)


@contextmanager
def warnings_to(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def about(name: object) -> Iterator[None]:
    """Put a file's name before the errors of code that sees only arrays."""
    try:
        yield
    except NeuroEKFError as error:
        if isinstance(error, SettingError) or str(error).startswith(f"{name}:"):
            raise
        raise NeuroEKFError(f"{name}: {error}") from error


_REMEDIES = {
    errno.ENOSPC: "Check the free space.",
    errno.EDQUOT: "Check the free space in your quota.",
    errno.EFBIG: "It needs more space than one file may have there. Write it elsewhere.",
    errno.EACCES: "Check the permissions.",
    errno.EPERM: "Check the permissions.",
    errno.EROFS: "Choose another folder.",
    errno.ENAMETOOLONG: "Use a shorter name.",
    errno.EIO: "Check the drive.",
}


def remedy(error: OSError) -> str:
    return _REMEDIES.get(error.errno or 0, "Check the path.")


def describe(error: OSError) -> str:
    cause = error.strerror or str(error)
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{cause}. {remedy(error)}"


def missing_extra(extra: str, purpose: str) -> str:
    return f"{purpose} needs the {extra} extra. In the project's folder: pip install '.[{extra}]'"


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise NeuroEKFError(missing_extra(extra, purpose))
