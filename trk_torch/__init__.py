"""Theta-regularized Kriging (Xie and Lu, 2024) for GPyTorch and BoTorch.

Names load on first use, so that ``trk --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from trk_torch import benchmarks as benchmarks
    from trk_torch import plots as plots
    from trk_torch.core.config import Config as Config
    from trk_torch.core.penalties import ElasticNet as ElasticNet
    from trk_torch.core.penalties import Lasso as Lasso
    from trk_torch.core.penalties import Pooling as Pooling
    from trk_torch.core.penalties import Ridge as Ridge
    from trk_torch.estimator import TRKRegressor as TRKRegressor
    from trk_torch.fitting import fit as fit
    from trk_torch.inputs import FitWarning as FitWarning
    from trk_torch.mll import PenalizedMarginalLogLikelihood as PenalizedMarginalLogLikelihood
    from trk_torch.model import TRKModel as TRKModel
    from trk_torch.sensitivity import sobol_indices as sobol_indices
    from trk_torch.storage import load as load
    from trk_torch.tuning.gscv import GSCV as GSCV

_HOMES = {
    "Config": "core.config",
    "ElasticNet": "core.penalties",
    "FitWarning": "inputs",
    "GSCV": "tuning.gscv",
    "Lasso": "core.penalties",
    "PenalizedMarginalLogLikelihood": "mll",
    "Pooling": "core.penalties",
    "Ridge": "core.penalties",
    "TRKModel": "model",
    "TRKRegressor": "estimator",
    "fit": "fitting",
    "load": "storage",
    "sobol_indices": "sensitivity",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("benchmarks", "plots"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
