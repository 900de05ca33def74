"""Files of a public git repository at one commit, or of a Debian package at one version."""

from __future__ import annotations

import subprocess
from pathlib import Path


class Repository:
    def __init__(self, name: str, commit: str, clones: Path) -> None:
        self._folder, self._commit = clones / name.replace("/", "+") / "repo", commit
        if not self._folder.exists():  # Each file is then fetched when it is first read.
            address = f"https://github.com/{name}"
            clone = ["git", "clone", "--bare", "--filter=blob:none", address, str(self._folder)]
            subprocess.run(clone, check=True)

    def _git(self, *arguments: str) -> bytes:
        command = ["git", "-C", str(self._folder), *arguments]
        return subprocess.run(command, capture_output=True, check=True).stdout

    def files(self) -> dict[str, str]:
        """Each path's object name, which copies share."""
        entries = self._git("ls-tree", "-r", "-z", self._commit).decode().split("\0")[:-1]
        return {path: facts.split()[2] for facts, path in (e.split("\t", 1) for e in entries)}

    def read(self, name: str) -> bytes | None:
        """None if the clone lacks the object."""
        try:
            return self._git("cat-file", "blob", name)
        except subprocess.CalledProcessError:
            return None


class Package:
    """It serves as a `Repository` does, and needs Debian's apt-get and dpkg-deb."""

    def __init__(self, name: str, version: str, clones: Path) -> None:
        self._folder = clones / f"debian+{name}"
        if not self._folder.exists():
            clones.mkdir(parents=True, exist_ok=True)
            subprocess.run(["apt-get", "download", f"{name}={version}"], cwd=clones, check=True)
            archive = next(clones.glob(f"{name}_*.deb"))
            subprocess.run(["dpkg-deb", "-x", archive, self._folder], check=True)

    def files(self) -> dict[str, str]:
        paths = (path for path in self._folder.rglob("*") if path.is_file())
        return {path.relative_to(self._folder).as_posix(): str(path) for path in paths}

    def read(self, name: str) -> bytes | None:
        return Path(name).read_bytes()


def opened(name: str, version: str, clones: Path) -> Repository | Package:
    package = name.removeprefix("debian:")
    return (
        Repository(name, version, clones) if package == name else Package(package, version, clones)
    )
