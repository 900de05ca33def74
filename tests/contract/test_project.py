"""The layers, the public surface, stored formats, the docs and the installed package."""

import ast
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

import neuroekf_cli
from neuroekf_cli.cli import main
from neuroekf_cli.stages.registry import METHODS
from tests.support import ROOT, SAMPLES, needs, posix, sample, snr_gain

PACKAGE = ROOT / "neuroekf_cli"
LAYERS = [
    "cli",
    "integrations",
    "api",
    "evaluating",
    "enhancing",
    "review",
    "training",
    "stages",
    "scene",
    "networks",
    "textbook",
    "batch",
    "scoring",
    "io",
    "dsp",
    "plots",
    "compute",
    "limits",
    "errors",
]
DOCS = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_a_layer_imports_only_from_those_below_it():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path) if layer in LAYERS else ():
            assert top not in ("fcntl", "resource", "pwd") and (
                top != "torch" or layer == "training"
            ), path
            if top == "neuroekf_cli" and rest[0] != "__version__":
                assert LAYERS.index(rest[0]) >= LAYERS.index(layer), path


@pytest.mark.parametrize(
    ("arguments", "spared"),
    [
        ("--help", "numba numpy"),
        ("enhance --help", "numba numpy"),
        ("methods", "numba numpy"),
        ("enhance noisy.wav --overwrite", "scipy.linalg matplotlib soxr torch tqdm"),
    ],
)
def test_a_command_imports_only_what_it_needs(cli, arguments, spared):
    cli(arguments)  # Fills the cache.
    script = (
        "import sys; from neuroekf_cli.cli.main import run; assert not run(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, *arguments.split()], text=True)
    assert not set(spared.split()) & set(loaded.split())


def test_shell_completion():
    words = {
        "_NEUROEKF_COMPLETE": "bash_complete",
        "COMP_WORDS": "neuroekf enhance --method du",
        "COMP_CWORD": "3",
    }
    out = subprocess.check_output(
        [sys.executable, "-m", "neuroekf_cli"], env=os.environ | words, text=True
    )
    assert out.split() == ["plain,dual-ekf", "plain,dual-ukf"]


def test_the_public_surface():
    assert neuroekf_cli.__all__ == [
        "Model",
        "NeuroEKFError",
        "NeuroEKFWarning",
        "Stream",
        "enhance",
        "enhance_file",
        "evaluate",
        "identify",
        "kalman",
        "lms",
        "mix",
        "split",
        "wiener",
    ]
    expected = (
        "rate channels method model max_reduction noise noise_var lag separate_channels settings "
        "preset music spare isolate mono echo stages"
    )
    assert list(inspect.signature(neuroekf_cli.Stream).parameters) == expected.split()


@pytest.mark.parametrize(
    ("samples", "saying"),
    [
        (np.zeros((2, 9000)), "Transpose"),
        (np.zeros((4, 4, 4)), "frames, channels"),
        (np.r_[np.zeros(9000), np.nan], "NaN"),
        (np.zeros(0), "empty"),
        (np.zeros(9000, complex), "real"),
    ],
)
def test_bad_arrays(samples, saying):
    with pytest.raises(neuroekf_cli.NeuroEKFError, match=saying):
        neuroekf_cli.enhance(samples, 16000)


@pytest.mark.parametrize("name", ["nar", "ar", "direct"])
def test_models_of_format_1_keep_working(name):
    """These files stand for what users have stored. Never make them again."""
    model = ROOT / "tests" / "fixtures" / f"format-1-{name}.npz"
    enhanced = neuroekf_cli.enhance(sample("noisy"), 16000, model=model)
    assert snr_gain(sample("clean"), sample("noisy"), enhanced) > 1.5


def test_the_docs_name_every_command_flag_and_setting():
    text = "\n".join(path.read_text("utf-8") for path in DOCS)
    for name, command in main.cli.commands.items():
        assert f"neuroekf {name}" in text
        for flag in (
            option.opts[-1] for option in command.params if option.opts[-1].startswith("--")
        ):
            assert re.search(rf"{flag}\b(?!-)|{flag.replace('--', '--no-')}", text), (name, flag)
    for method in METHODS.values():
        assert all(f"`{word}`" in text for word in (method.name, *method.keys)), method.name


@pytest.mark.slow
@posix
@needs("pesq")
@pytest.mark.parametrize("page", DOCS, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_what_the_docs_show_runs(page, tmp_path):
    """Blocks marked sh or python run. Those marked text need a device, a cluster or hours."""
    shutil.copytree(SAMPLES, tmp_path / "samples")
    text = page.read_text("utf-8")
    environment = os.environ | {
        "PATH": f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"
    }
    if "lecture.mp4" in text and not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not on the PATH, and makes this page's example")
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.S | re.M):
        if "ffmpeg" not in code or shutil.which("ffmpeg"):
            runner = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
            done = subprocess.run(
                [*runner, "-c", code], cwd=tmp_path, env=environment, capture_output=True
            )
            assert done.returncode == 0, (code, done.stderr.decode())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_in_the_docs_leads_somewhere():
    for page in (*DOCS, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                name,
                anchor,
            )


@pytest.mark.slow
@needs("hatchling")
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(origin, cli, tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if origin == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    source = f"git+{ROOT.as_uri()}"
    if origin == "wheel":
        subprocess.run([*pip, "wheel", *offline, "--wheel-dir", "dist", ROOT], check=True)
        source = next(tmp_path.glob("dist/*.whl"))
        assert source.stat().st_size < 5e6 + 1.5e6  # The extender may add so much.
    subprocess.run([*pip, "install", *offline, "--target", "site", source], check=True)
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "site"),
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
    }
    where = [sys.executable, "-c", "import neuroekf_cli; print(neuroekf_cli.__file__)"]
    assert subprocess.check_output(where, env=environment, text=True).startswith(str(tmp_path))
    for command in (
        "mix clean.wav --noise white --snr 3 -o white.wav",
        "identify clean.wav -o speech.npz",
        "enhance white.wav --model speech.npz -o out.wav",
        "enhance white.wav --method nar-ekf -o blind.wav",
        "enhance white.wav",
        "evaluate --clean clean.wav --enhanced out.wav --noisy white.wav --require 'snr_gain>5'",
        "evaluate --enhanced out.wav --report r.html",
    ):
        subprocess.run(
            [sys.executable, "-m", "neuroekf_cli", *shlex.split(command)],
            env=environment,
            check=True,
        )
