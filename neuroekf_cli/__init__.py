"""Speech denoising with a neural extended Kalman filter.

The names in `__all__` are the public interface. Every submodule but `integrations` is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from neuroekf_cli.errors import NeuroEKFError, NeuroEKFWarning

if TYPE_CHECKING:
    from neuroekf_cli.api.enhance import enhance, split
    from neuroekf_cli.api.enhance_file import enhance_file
    from neuroekf_cli.api.filters import kalman, lms, wiener
    from neuroekf_cli.api.mixing import mix
    from neuroekf_cli.api.models import Model, identify
    from neuroekf_cli.api.scores import evaluate
    from neuroekf_cli.api.stream import Stream

__version__ = "0.3.0"
__all__ = [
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
_HOMES = {
    "api.enhance": ("enhance", "split"),
    "api.stream": ("Stream",),
    "api.filters": ("kalman", "lms", "wiener"),
    "api.mixing": ("mix",),
    "api.models": ("Model", "identify"),
    "api.scores": ("evaluate",),
    "api.enhance_file": ("enhance_file",),
}


def __getattr__(name: str) -> Any:
    """Import NumPy only when the interface is used, so that `--help` is instant."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
