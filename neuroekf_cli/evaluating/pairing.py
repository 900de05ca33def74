"""Which clean and noisy files belong to each file that is scored."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from neuroekf_cli.batch import plan
from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io.audio.formats import extension
from neuroekf_cli.io.series import TEXT_EXTENSIONS, Selection


class Trio(NamedTuple):
    name: str
    enhanced: Selection
    clean: Selection | None
    noisy: Selection | None

    @property
    def versions(self) -> dict[str, Selection]:
        every = {"noisy": self.noisy, "enhanced": self.enhanced, "clean": self.clean}
        return {name: source for name, source in every.items() if source}


def _by_name(folder: Path, outputs: bool) -> dict[str, list[Path]]:
    """`a.enhanced.wav` and `a.flac` are both `a`. Where both lie in a folder, `outputs` picks."""
    files = list(plan.audio_files(folder))
    files = files or [
        path for path in sorted(folder.rglob("*")) if extension(path) in TEXT_EXTENSIONS
    ]
    named = defaultdict(list)
    for path in files:
        if not path.stem.endswith(".preview"):
            named[
                path.relative_to(folder).with_suffix("").as_posix().removesuffix(".enhanced")
            ].append(path)
    return {
        name: [p for p in paths if plan.is_output(p) == outputs] or paths
        for name, paths in named.items()
    }


def match(enhanced: Selection, clean: Selection | None, noisy: Selection | None) -> list[Trio]:
    if enhanced.path.is_dir():
        ours = _by_name(enhanced.path, outputs=True)
    else:
        ours = {enhanced.path.stem.removesuffix(".enhanced"): [enhanced.path]}
    if not ours:
        raise NeuroEKFError(f"{enhanced.path}: there is nothing to score in it. Check the path.")
    theirs = {
        s.path: _by_name(s.path, outputs=False) for s in (clean, noisy) if s and s.path.is_dir()
    }

    def partner(source: Selection | None, name: str, path: Path) -> Selection | None:
        if source is None or (source.path not in theirs and not enhanced.path.is_dir()):
            return source
        if source.path not in theirs:
            raise NeuroEKFError(
                f"{source.path}: a folder is scored against a folder. Check the path."
            )
        found = theirs[source.path].get(name, [])
        found = [p for p in found if p.suffix == path.suffix] or found
        if len(found) != 1:
            raise NeuroEKFError(
                f"{path}: {len(found)} files in {source.path} match its name. One must."
            )
        return source._replace(path=found[0])

    if clean and enhanced.path.is_dir() and (absent := set(theirs.get(clean.path, ())) - set(ours)):
        warn(f"{len(absent)} clean files, such as {min(absent)}, have no enhanced version.")
    return [
        Trio(
            name if len(paths) == 1 else path.relative_to(enhanced.path).as_posix(),
            enhanced._replace(path=path),
            partner(clean, name, path),
            partner(noisy, name, path),
        )
        for name, paths in ours.items()
        for path in paths
    ]
