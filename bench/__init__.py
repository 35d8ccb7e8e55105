"""A benchmark harness for group-robust reweighting.

The names in `__all__` are the public Python interface. They load on first use, so that
commands which only read results never import torch.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench.support.version import VERSION

if TYPE_CHECKING:
    from bench.api.gsr import GSRFit, fit_gsr
    from bench.api.model import Model, load_model
    from bench.errors import BenchError

__version__ = VERSION
__all__ = ["BenchError", "GSRFit", "Model", "fit_gsr", "load_model"]

_HOMES = {
    "BenchError": "errors",
    "GSRFit": "api.gsr",
    "fit_gsr": "api.gsr",
    "Model": "api.model",
    "load_model": "api.model",
}

# In a checkout, methods/, datasets/ and slurm/ lie beside this package; a wheel has them inside.
_package = Path(__file__).resolve().parent
if not (_package / "methods").is_dir():
    __path__ = [str(_package), str(_package.parent)]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bench' has no attribute {name!r}")
    return getattr(import_module(f"bench.{_HOMES[name]}"), name)
