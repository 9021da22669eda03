"""Module paths of earlier releases, which pickles and users' imports still name.

Importing one gives a module with the names of the modules that took over its work.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType
from typing import Any

_PACKAGE = "trk_torch."
_PAPER = ("baselines", "models", "problems", "protocol", "studies")
MOVED = {
    "benchmarks": ("paper",),
    **{f"benchmarks.{name}": (f"paper.{name}",) for name in _PAPER},
    "cli.suggest": ("analysis.next_runs",),
    "core.estimation": ("core.theta_fitter",),
    "core.predictor": ("core.kriging_system",),
    "core.repeats": ("data.repeats",),
    "estimator": ("adapters.scikit_learn",),
    "exact_gp": ("gp.kriging_gp",),
    "fitting": ("model.fit",),
    "inputs": ("data.checks", "data.training", "data.messages"),
    "mll": ("model.mll",),
    "modules": ("gp.modules",),
    "pathwise": ("gp.sample_paths",),
    "posterior": ("gp.distributions",),
    "prediction": ("surrogate.prediction",),
    "selection": ("analysis.columns",),
    "sensitivity": ("analysis.sensitivity",),
    "storage": ("model.storage", "model.trk_model"),
    "summary": ("model.summary",),
    "training": ("tuning.batch",),
    "tuning.sample": ("data.sample",),
}
_RENAMED = {
    "Estimator": "ThetaFitter",
    "Predictor": "KrigingSystem",
    "Trained": "FittedOutput",
    "retrain_output": "refit_output",
    "train_output": "fit_output",
}
# Functions of a model that became its properties.
_PROPERTIES = {"summary": {"input_names": "input_labels", "output_names": "output_labels"}}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE) or name.removeprefix(_PACKAGE) not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=name == _PACKAGE + "benchmarks")

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PACKAGE)
        names: dict[str, Any] = {}
        for new in reversed(MOVED[old]):
            names |= vars(import_module(_PACKAGE + new))
        names |= {was: names[now] for was, now in _RENAMED.items() if now in names}
        names |= {was: attrgetter(now) for was, now in _PROPERTIES.get(old, {}).items()}
        kept = ("__all__", "__doc__")
        vars(module).update({k: v for k, v in names.items() if k in kept or k[:2] != "__"})


def install() -> None:
    """Make the old paths importable. The finder answers for no other name."""
    sys.meta_path.append(_OldPaths())
