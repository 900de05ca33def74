"""Speech denoising with a neural extended Kalman filter.

The names in `__all__` are the public interface. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from neuroekf_cli.errors import NeuroEKFError, NeuroEKFWarning

if TYPE_CHECKING:
    from neuroekf_cli.api import Model, Stream, enhance, evaluate, identify

__version__ = "0.1.0"
__all__ = [
    "Model",
    "NeuroEKFError",
    "NeuroEKFWarning",
    "Stream",
    "enhance",
    "evaluate",
    "identify",
]


def __getattr__(name: str) -> Any:
    """Import NumPy only when the interface is used, so that `--help` is instant."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from neuroekf_cli import api

    return getattr(api, name)
