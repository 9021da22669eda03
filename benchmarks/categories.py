"""Test errors on inputs with categories, beside BoTorch's MixedSingleTaskGP and SMT's kernels.

    python benchmarks/categories.py [--tables FOLDER] [--peers botorch ...] [--seeds 6]

An error is the mean test RMSE over the test outputs' standard deviation.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import joblib
import numpy as np
import torch
from scipy.stats import qmc

import trk_torch as trk
from trk_torch.paper import PROBLEMS

TABLES = {"cat_suzuki": 45, "cat_perovskites": 60}


def cantilever(unit, codes):
    """Saves et al. (2022), as SMT has it: the deflection of a beam of one of 12 sections."""
    from smt.problems import MixedCantileverBeam

    return MixedCantileverBeam()(np.hstack([codes + 1, [10, 1] + unit * [10, 1]])).ravel()


def goldstein(unit, codes):
    """The branch of SMT's hierarchical Goldstein function that has two categories."""
    from smt.problems import HierarchicalGoldstein

    x = np.zeros((len(unit), 11))
    x[:, [2, 3]], x[:, [7, 8]], x[:, [9, 10]] = 100 * unit, codes, 2
    return HierarchicalGoldstein()(x).ravel()


def borehole(unit, codes):
    """The borehole function, with 3 radii times 4 lower heads as one category."""
    problem, (radius, head) = PROBLEMS["borehole"], np.divmod(codes[:, 0], 4)
    unit = np.insert(unit, [0, 4], np.column_stack([radius / 2, head / 3]), 1)
    return problem(problem.lower + unit * np.subtract(problem.upper, problem.lower))


# The function, its continuous inputs, its categories' numbers of levels, and its training rows.
FUNCTIONS = {
    "cantilever": (cantilever, 2, (12,), 60),
    "goldstein": (goldstein, 2, (3, 3), 40),
    "borehole": (borehole, 6, (12,), 80),
}


def split(name, folder, seed):
    """X, y, test X, test y, and the columns that hold levels' codes."""
    if name in FUNCTIONS:
        function, d, sizes, n = FUNCTIONS[name]
        u = np.vstack([qmc.LatinHypercube(d + len(sizes), seed=seed).random(k) for k in (n, 1000)])
        codes = (u[:, d:] * sizes).astype(int)
        X, y = np.hstack([u[:, :d], codes]), function(u[:, :d], codes)
        return X[:n], y[:n], X[n:], y[n:], list(range(d, X.shape[1]))
    cells = np.loadtxt(folder / f"{name}.csv", str, delimiter=",", skiprows=1)
    categories = [k for k, cell in enumerate(cells[0]) if cell[0].isalpha()]
    for k in categories:
        cells[:, k] = np.unique(cells[:, k], return_inverse=True)[1]
    rows = cells.astype(float)[np.random.default_rng(seed).permutation(len(cells))]
    train, test = rows[: TABLES[name]], rows[TABLES[name] :]
    test = test[np.all([np.isin(test[:, k], train[:, k]) for k in categories], 0)]
    return train[:, :-1], train[:, -1], test[:, :-1], test[:, -1], categories


def ours(X, y, Z, categories):
    return trk.fit(X, y, categorical=categories, progress=False).predict(Z).mean


def botorch(X, y, Z, categories):
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import MixedSingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    numbers = [k for k in range(X.shape[1]) if k not in categories]
    scaled = Normalize(X.shape[1], indices=numbers) if numbers else None
    model = MixedSingleTaskGP(
        torch.tensor(X), torch.tensor(y)[:, None], categories, input_transform=scaled
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.posterior(torch.tensor(Z)).mean.detach().numpy().ravel()


def smt(kernel, X, y, Z, categories):
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    if kernel == "HOMO_HSPHERE" and X[:, categories].max() >= 15:
        return np.nan  # It takes over five minutes from one.
    variables = [
        CategoricalVariable(list(map(str, range(int(column.max()) + 1))))
        if k in categories
        else FloatVariable(column.min(), column.max())
        for k, column in enumerate(np.vstack([X, Z]).T)
    ]
    model = KRG(
        design_space=DesignSpace(variables),
        categorical_kernel=MixIntKernelType[kernel],
        hyper_opt="Cobyla",
        # A hypersphere has a parameter for each pair of levels, and takes minutes from ten starts.
        n_start=1 if kernel == "HOMO_HSPHERE" else 10,
        print_global=False,
    )
    model.set_training_values(X, y)
    model.train()
    return model.predict_values(Z).ravel()


PEERS = {"botorch": botorch} | {
    f"smt_{kernel.lower()}": partial(smt, kernel)
    for kernel in ("GOWER", "CONT_RELAX", "HOMO_HSPHERE")
}


def measure(predict, name, folder, seed):
    """The error and the seconds."""
    warnings.simplefilter("ignore")
    X, y, Z, truth, categories = split(name, folder, seed)
    start = time.perf_counter()
    error = np.sqrt(np.mean((predict(X, y, Z, categories) - truth) ** 2)) / truth.std()
    return error, time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help=f"a folder with {', '.join(TABLES)} as .csv")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    models, ratios = {"ours": ours} | {name: PEERS[name] for name in arguments.peers}, []
    print(f"| Problem | {' | '.join(models)} | Ratio |\n" + "|---" * (len(models) + 2) + "|")
    for name in (*(TABLES if arguments.tables else ()), *FUNCTIONS):
        found = joblib.Parallel(arguments.jobs)(
            joblib.delayed(measure)(predict, name, arguments.tables, seed)
            for predict in models.values()
            for seed in range(arguments.seeds)
        )
        errors, seconds = np.reshape(found, (len(models), -1, 2)).mean(1).T
        ratios.append(errors[0] / np.nanmin(errors[1:]))
        cells = (f"{e:.3g} ({s:.1f} s)" for e, s in zip(errors, seconds, strict=True))
        print(f"| {name} | {' | '.join(cells)} | {ratios[-1]:.2f} |", flush=True)
    print(f"Geometric mean of the ratios to the best peer: {geometric_mean(ratios):.2f}")
