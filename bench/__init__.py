"""A benchmark harness for group-robust reweighting.

The names in `__all__` are the public Python interface. They load on first use, so that
commands which only read results never import torch.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench.support.version import VERSION

if TYPE_CHECKING:
    from bench.api.asking import rows_to_label
    from bench.api.audit import Audit, audit
    from bench.api.classifier import RobustClassifier
    from bench.api.embedding import embed
    from bench.api.estimators.levelled import LevelledClassifier
    from bench.api.gsr import GSRFit, fit_gsr
    from bench.api.model import Model, load_model
    from bench.api.reports import compare, plot, table
    from bench.api.runs import load_results, run
    from bench.api.scores import group_scores, worst_group_interval, worst_group_score
    from bench.errors import BenchError

__version__ = VERSION
__all__ = [
    "Audit",
    "BenchError",
    "GSRFit",
    "LevelledClassifier",
    "Model",
    "RobustClassifier",
    "audit",
    "compare",
    "embed",
    "fit_gsr",
    "group_scores",
    "load_model",
    "load_results",
    "plot",
    "rows_to_label",
    "run",
    "table",
    "worst_group_interval",
    "worst_group_score",
]

_HOMES = {
    "api.asking": ("rows_to_label",),
    "api.audit": ("Audit", "audit"),
    "api.classifier": ("RobustClassifier",),
    "api.embedding": ("embed",),
    "api.estimators.levelled": ("LevelledClassifier",),
    "api.gsr": ("GSRFit", "fit_gsr"),
    "api.model": ("Model", "load_model"),
    "api.reports": ("compare", "plot", "table"),
    "api.runs": ("load_results", "run"),
    "api.scores": ("group_scores", "worst_group_interval", "worst_group_score"),
    "errors": ("BenchError",),
}

# In a checkout, methods/, datasets/ and slurm/ lie beside this package; a wheel has them inside.
_package = Path(__file__).resolve().parent
if not (_package / "methods").is_dir():
    __path__ = [str(_package), str(_package.parent)]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"bench.{module}"), name)
    raise AttributeError(f"module 'bench' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
