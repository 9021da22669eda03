"""The same qLogEI loop with TRKModel, with Config.auto(), and with BoTorch's default SingleTaskGP.

    python benchmarks/optimization.py [--seeds 8] [--jobs 2] [--problems branin]

All start from the same Sobol' design and are fitted from scratch at every step. The
runs of a seed follow each other in one single-threaded worker.
"""

import argparse
import time
import warnings
from functools import partial

import joblib
import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Ackley, Branin, Hartmann
from botorch.utils.transforms import unnormalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from trk_torch import Config, TRKModel

# The function, the initial points, and all evaluations.
PROBLEMS = {
    "branin": (Branin(), 6, 30),
    "hartmann6": (Hartmann(6), 14, 60),
    "ackley10": (Ackley(10), 22, 80),
}
MODELS = {
    "TRKModel": TRKModel,
    "auto": partial(TRKModel, config=Config.auto()),
    "SingleTaskGP": SingleTaskGP,
}


def run(problem, model_name, seed):
    """The final regret, the seconds in fits and in optimize_acqf, and the failed fits."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    function, initial, budget = PROBLEMS[problem]
    cube = torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, function.dim)
    X = torch.quasirandom.SobolEngine(function.dim, True, seed).draw(initial, dtype=torch.float64)
    fitting = proposing = failures = 0
    while True:
        Y = -function(unnormalize(X, function.bounds)).unsqueeze(-1)
        if len(X) == budget:
            return float(-Y.max() - function.optimal_value), fitting, proposing, failures
        start = time.perf_counter()
        model = MODELS[model_name](X, Y)
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        except (ModelFittingError, ValueError):
            failures += 1
        fitted = time.perf_counter()
        improvement = qLogExpectedImprovement(model, Y.max())
        point, _ = optimize_acqf(improvement, cube, q=1, num_restarts=8, raw_samples=256)
        fitting, proposing = fitting + fitted - start, proposing + time.perf_counter() - fitted
        X = torch.cat([X, point])


def run_models(problem, models, seed):
    return [run(problem, name, seed) for name in models]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    arguments = parser.parse_args()
    print(
        "| Problem | Model | Median regret | Quartiles | Fits, s | optimize_acqf, s | Failed fits |"
    )
    print("|---" * 7 + "|")
    for problem in arguments.problems:
        jobs = (
            joblib.delayed(run_models)(problem, arguments.models, s) for s in range(arguments.seeds)
        )
        results = np.array(joblib.Parallel(arguments.jobs)(jobs)).transpose(1, 2, 0)
        for name, (regret, fitting, proposing, failures) in zip(
            arguments.models, results, strict=True
        ):
            low, median, high = np.quantile(regret, [0.25, 0.5, 0.75])
            print(
                f"| {problem} | {name} | {median:.2g} | {low:.2g} to {high:.2g} | "
                f"{fitting.mean():.1f} | {proposing.mean():.1f} | {failures.sum():.0f} |",
                flush=True,
            )
