"""The problems, models and experiments of Xie and Lu (2024). See docs/paper.md."""

from trk_torch.benchmarks import studies
from trk_torch.benchmarks.models import MODELS, fit_model
from trk_torch.benchmarks.problems import PAPER_PROBLEMS, PROBLEMS, Errors, Problem, errors
from trk_torch.benchmarks.protocol import Run, published, run_all

__all__ = [
    "MODELS",
    "PAPER_PROBLEMS",
    "PROBLEMS",
    "Errors",
    "Problem",
    "Run",
    "errors",
    "fit_model",
    "published",
    "run_all",
    "studies",
]
