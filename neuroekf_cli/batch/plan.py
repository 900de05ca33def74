"""Which files a command line means, and where each one's output goes."""

from __future__ import annotations

import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from neuroekf_cli.errors import NeuroEKFError, SettingError, about, flag, remedy, warn
from neuroekf_cli.io import pipes
from neuroekf_cli.io.audio.formats import EXTENSIONS, PCM_KINDS, PIPE, STAND_INS, extension
from neuroekf_cli.io.series import read_text_file
from neuroekf_cli.io.text import dialect as text_dialect

_OUR_MARKS = (".enhanced", ".preview")
_AUDIO_START = re.compile(rb"(RIFF|RF64)....WAVE|fLaC|OggS|FORM....AIF", re.DOTALL)


class Route(NamedTuple):
    """Where one recording comes from, and where its result goes."""

    input: Path
    output: Path
    kind: str | None = None  # The extension that decides the output's format, if any does.
    others: tuple[Route, ...] = ()  # The recording's other tracks. In a mix they share the output.
    number: int = 1  # Its place in the run, which names its audio on the report.
    exists: bool = False  # An earlier run wrote this track's output, and it stays.

    @property
    def parts(self) -> tuple[Route, ...]:
        return self, *self.others

    @property
    def outputs(self) -> list[Path]:
        return list(dict.fromkeys(part.output for part in self.parts))

    def absolute(self) -> Route:
        others = tuple(part.absolute() for part in self.others)
        return self._replace(
            input=self.input.absolute(), output=self.output.absolute(), others=others
        )


def is_output(path: Path) -> bool:
    return path.stem.endswith(_OUR_MARKS) or path.suffix in _OUR_MARKS


def _is_audio(path: Path) -> bool:
    if extension(path) in (*EXTENSIONS, *STAND_INS):
        return os.path.isfile(path) or not os.path.exists(path)  # A broken link deserves its error.
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return bool(_AUDIO_START.match(file.read(12)))
    except OSError:
        return False


def _refuse_unlisted(error: OSError) -> None:
    raise NeuroEKFError(f"{error.filename}: cannot list it ({error.strerror}). {remedy(error)}")


def refuse_folder(path: Path) -> None:
    """A folder is given a route only if no recording could be had from it. Say why."""
    if path != PIPE and os.path.isdir(path):
        try:
            os.scandir(path).close()
        except OSError as error:
            _refuse_unlisted(error)
        raise NeuroEKFError(f"{path}: there is no audio to denoise in it. Check the path.")


def audio_files(
    folder: Path, but: Path | None = None, unlisted: Callable[[OSError], None] = _refuse_unlisted
) -> Iterator[Path]:
    """Recursively and in order, without hidden files or those in the folder `but`."""
    skipped = os.path.realpath(but) if but else None
    for parent, folders, names in os.walk(folder, onerror=unlisted):
        visible = (name for name in sorted(folders) if not name.startswith("."))
        folders[:] = [name for name in visible if os.path.realpath(Path(parent, name)) != skipped]
        for name in folders:
            if os.path.islink(Path(parent, name)):
                warn(
                    f"{Path(parent, name)}: links to folders are not followed. Name it as an input."
                )
        paths = (Path(parent, name) for name in sorted(names) if not name.startswith("."))
        yield from filter(_is_audio, paths)


def read_list(path: Path) -> list[Path]:
    """One path to a line, or ended by NUL as from `find -print0`."""
    content = pipes.standard_input().read() if path == PIPE else read_text_file(path)
    if content.endswith(b"\0") and 3 * content.count(0) < len(content):
        return [Path(os.fsdecode(name)) for name in content.split(b"\0") if name]
    with about(path):
        lines = re.split(r"[\r\n]+", text_dialect.decode(content))
    if any("\0" in line for line in lines):
        raise NeuroEKFError(f"{path}: a name in it holds a NUL. End every name with one, or none.")
    names = (line if os.path.exists(line) else line.strip().strip('"') for line in lines)
    return [Path(name) for name in names if name and (os.path.exists(name) or name[0] != "#")]


def _entries(folder: Path, out: Path | None) -> list[Path]:
    """Its recordings, and the folders that are to fail as entries of their own."""
    failures: list[OSError] = []
    files = [file for file in audio_files(folder, out, failures.append) if not is_output(file)]
    return [*files, *(Path(error.filename) for error in failures)] or [folder]


def _gather(inputs: Sequence[Path], listed: Sequence[Path], out: Path | None) -> dict[Path, Path]:
    """Each file, and its place inside an output folder."""
    files: dict[str, tuple[Path, Path]] = {}
    parents = [os.path.dirname(os.path.abspath(path)) for path in listed]
    try:
        root = os.path.commonpath(parents) if parents else ""
    except ValueError:
        raise NeuroEKFError("--files-from spans several drives. Give one list for each.") from None
    places = [Path(os.path.relpath(path, root)) for path in listed]
    for path in inputs:
        alone = os.path.isdir(path) and len(inputs) + len(listed) == 1
        places.append(Path("" if alone else os.path.basename(os.path.abspath(path))))
    for path, place in zip([*listed, *inputs], places, strict=True):
        found = [(path, place)]
        if path != PIPE and os.path.isdir(path):
            found = [(file, place / file.relative_to(path)) for file in _entries(path, out)]
        for entry in found:
            files.setdefault(os.path.abspath(entry[0]), entry)
    if len(files) == 1:
        refuse_folder(found[0][0])
    return dict(files.values())


def _refuse_collisions(routes: Sequence[Route]) -> None:
    writers: dict[str, Path] = {}
    for route in routes:
        key = os.path.realpath(route.output)
        key = key if sys.platform == "linux" else key.casefold()
        if writers.setdefault(key, route.input) != route.input:
            raise NeuroEKFError(
                f"{route.output}: both {writers[key]} and {route.input} would write it. "
                "Name their common folder instead, or run them apart."
            )


def named_output(source: Path, output: Path, kind: str | None) -> Route:
    """An output that the user named: its extension says what to write."""
    if kind and extension(output) in EXTENSIONS and extension(output) != kind:
        raise SettingError(f"{output} does not match {flag('format', kind)}. Change one of them.")
    own = extension(output)
    telling = own in EXTENSIONS or own not in ("", extension(source))
    return Route(source, output, kind or (own if telling else None))


def _are_many(inputs: Sequence[Path], listed: Sequence[Path]) -> bool:
    return bool(listed) or len(inputs) > 1 or (inputs[0] != PIPE and os.path.isdir(inputs[0]))


def _is_folder(output: str) -> bool:
    return output.endswith(("/", os.sep)) or os.path.isdir(output)


def _format_for(path: Path, kind: str | None, pcm: bool) -> tuple[str | None, str]:
    """The kind and suffix of an output that the user has not named."""
    own = extension(path)
    if not kind and pcm and own in (*EXTENSIONS, *STAND_INS) and own not in PCM_KINDS:
        kind = "wav"
    kind = kind or STAND_INS.get(own)
    return kind, f".{kind}" if kind else path.suffix


def plan(
    inputs: Sequence[Path],
    listed: Sequence[Path],
    output: str | None,
    kind: str | None,
    mark: str,
    pcm: bool = False,
) -> list[Route]:
    """`kind` is `--format`, and `mark` goes into the names of outputs beside their inputs.

    With `pcm` the outputs must be able to hold plain samples.
    """
    many = _are_many(inputs, listed)
    if many and (PIPE in inputs or output == "-"):
        raise SettingError("A pipe carries one recording. Give it a single input and output.")
    if inputs and inputs[0] == PIPE:
        output = output or "-"
    if output and not (many or _is_folder(output)):
        return [named_output(inputs[0], Path(output), kind)]
    if PIPE in inputs:
        raise SettingError("A pipe has no name to put into a folder. Name the output file.")
    folder = Path(output) if output else None
    if output and not _is_folder(output) and extension(Path(output)) in EXTENSIONS:
        raise NeuroEKFError(
            f"{output}: several inputs need a folder, and this names a file. "
            f"Name a folder, or make one recording of them with {flag('mixdown', True)}."
        )
    if folder and folder.exists() and not folder.is_dir():
        raise NeuroEKFError(
            f"{folder}: several inputs need a folder, and this is a file. Name a folder."
        )
    routes, files = [], _gather(inputs, listed, folder)
    namesakes = Counter(path.parent / path.stem for path in files)
    for path, place in files.items():
        own, suffix = _format_for(path, kind, pcm)
        # A converted copy often lies beside such a file, and would have the same output.
        rivalled = extension(path) in STAND_INS and namesakes[path.parent / path.stem] > 1
        stem = path.name if rivalled else path.stem
        beside = path.parent / f"{stem}.{mark}{suffix}"
        routes.append(
            Route(path, folder / place.parent / (stem + suffix) if folder else beside, own)
        )
    outputs = {os.path.abspath(route.output) for route in routes}
    routes = [t for t in routes if not (is_output(t.input) and os.path.abspath(t.input) in outputs)]
    _refuse_collisions(routes)
    return routes


def clip_path(first: Path, number: int) -> Path:
    return first.with_name(f"{first.stem.removesuffix('-0001')}-{number:04}{first.suffix}")


def clip_folder(output: str | None) -> str:
    """The `output` that `--split` was given, as a folder's name."""
    if output and not _is_folder(output):
        named_as_a_file = extension(Path(output)) in EXTENSIONS or os.path.lexists(output)
        output = None if output == "-" or named_as_a_file else output + os.sep
    if not output:
        raise SettingError(
            f"{flag('split')} writes many clips, so it needs a folder, and not a file or a pipe. "
            f"Add {flag('output', 'clips/')}."
        )
    return output


def in_clips(route: Route) -> Route:
    """Its output becomes the first of its clips."""
    first = route.output.with_stem(f"{route.output.stem.removesuffix('.mix.enhanced')}-0001")
    return route._replace(
        output=first, others=tuple(other._replace(output=first) for other in route.others)
    )


def plan_tracks(
    inputs: Sequence[Path],
    listed: Sequence[Path],
    output: str | None,
    kind: str | None,
    mark: str,
    pcm: bool,
    mixed: bool,
) -> Route:
    """The inputs as the tracks of one recording, which are `mixed` or else written one by one."""
    if not (mixed and _are_many(inputs, listed)):
        first, *others = plan(inputs, listed, output, kind, mark, pcm)
        return first._replace(others=tuple(others))
    if PIPE in inputs:
        raise SettingError("A pipe carries one recording. Send the tracks as its channels.")
    into = Path(output) if output and _is_folder(output) else None
    path, *rest = _gather(inputs, listed, into)
    if output and not into:
        first = named_output(path, Path(output), kind)
    else:
        kind, suffix = _format_for(path, kind, pcm)
        first = Route(path, (into or path.parent) / f"{path.stem}.mix.{mark}{suffix}", kind)
    return first._replace(others=tuple(first._replace(input=other) for other in rest))
