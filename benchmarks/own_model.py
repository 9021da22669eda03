"""GSCV for other libraries' exact GPs: its speed beside a loop, and what the penalty gains.

python benchmarks/own_model.py [--only speed gain] [--tables FOLDER] [--seeds 4]
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from statistics import geometric_mean

import gpytorch
import joblib
import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.gpytorch import GPyTorchModel
from datasets import SIMULATORS, splits
from sklearn.model_selection import KFold

import trk_torch as trk
from trk_torch.paper import PROBLEMS


class PriorFree(gpytorch.models.ExactGP, GPyTorchModel):
    """GPyTorch's textbook model. The second base only lets BoTorch fit it."""

    _num_outputs = 1

    def __init__(self, train_X, train_Y):
        super().__init__(train_X, train_Y.squeeze(-1), gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        kernel = gpytorch.kernels.RBFKernel(ard_num_dims=train_X.shape[-1])
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel)
        self.to(train_X)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


MODELS = (SingleTaskGP, PriorFree)


def scaled(X, y, X_test, y_test):
    """Inputs in the unit cube and standardised outputs, as both models expect."""
    low, span = X.min(0), np.ptp(X, axis=0)
    parts = (
        (X - low) / span,
        (y - y.mean()) / y.std(),
        (X_test - low) / span,
        (y_test - y.mean()) / y.std(),
    )
    return tuple(map(torch.tensor, parts))


def squared_error(build, penalty, X, y, X_test, y_test):
    torch.manual_seed(0)
    gp = build(X, y[:, None])
    try:
        fit_gpytorch_mll(trk.PenalizedMarginalLogLikelihood(gp.likelihood, gp, penalty))
    except ModelFittingError:
        return np.inf
    with torch.no_grad():
        means = torch.cat([gp.posterior(part).mean[:, 0] for part in X_test.split(500)])
    return float((means - y_test).square().mean())


def speed(arguments):
    search = trk.GSCV("ridge")
    print("| Problem | Model | Search, s | Loop / search | Scores within 1% |\n" + "|---" * 5 + "|")
    for name, build in itertools.product(("langermann", "sphere"), MODELS):
        X, y, *_ = scaled(*PROBLEMS[name].sample(60) * 2)
        trk.GSCV(steps=1).search(X, y, model=build)
        start = time.perf_counter()
        scores = search.search(X, y, model=build, progress=False).scores
        between, folds = time.perf_counter(), list(KFold(5, shuffle=True, random_state=0).split(X))
        looped = [
            [squared_error(build, penalty, X[a], y[a], X[b], y[b]) for a, b in folds]
            for penalty in search.candidates
        ]
        ours, theirs = between - start, time.perf_counter() - between
        same = np.isclose(scores, looped, rtol=0.01, atol=0).mean()
        print(
            f"| {name} | {build.__name__} | {ours:.1f} | {theirs / ours:.0f} | {same:.0%} |",
            flush=True,
        )


def tuned_over_plain(name, build, arguments):
    warnings.simplefilter("ignore")
    errors = []
    for split in itertools.islice(splits(name, arguments.tables), arguments.seeds):
        data = scaled(*split)
        best = trk.GSCV("ridge").search(*data[:2], model=build, progress=False).best
        errors.append([squared_error(build, penalty, *data) ** 0.5 for penalty in (best, None)])
    fitted = [pair for pair in errors if np.isfinite(pair).all()]  # BoTorch's fit can fail.
    return np.divide(*np.mean(fitted, 0))


def gain(arguments):
    if not arguments.tables:
        print("The gain needs the simulators' tables. Pass --tables.")
        return
    for build in MODELS:
        jobs = (joblib.delayed(tuned_over_plain)(name, build, arguments) for name in SIMULATORS)
        ratios = dict(zip(SIMULATORS, joblib.Parallel(arguments.jobs)(jobs), strict=True))
        each = ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
        print(
            f"{build.__name__}, tuned over plain: {geometric_mean(ratios.values()):.3f} ({each})",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, gain)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tables", type=Path, help="as for accuracy.py")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for chosen in arguments.only:
        parts[chosen](arguments)
