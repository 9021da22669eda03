"""Errors and times on two tables of many outputs.

    python benchmarks/many_outputs.py --tables FOLDER [--all]

The pooled error is the root of the summed mean squared errors over the summed test variances.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import peers

import trk_torch as trk

TABLES = {"multi_famous_forest_map": 70, "multi_heart_4chamber": 120}


def split(path, n):
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    is_output = np.char.startswith(np.loadtxt(path, str, delimiter=",", max_rows=1), "y_")
    rows = rows[np.random.default_rng(0).permutation(len(rows))]
    X, Y = rows[:, ~is_output], rows[:, is_output]
    return X[:n], Y[:n], X[n:], Y[n:]


def timed(work, *arguments, **options):
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def errors(mean, truth):
    squares, variances = np.square(mean - truth).mean(0), truth.var(0)
    each = np.sqrt(squares[variances > 0] / variances[variances > 0])
    return f"{np.sqrt(squares.sum() / variances.sum()):.3f} | {np.median(each):.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, required=True, help=f"has {', '.join(TABLES)}")
    parser.add_argument("--all", action="store_true", help="also force each way of fitting")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for warm_up in (trk.fit, peers.botorch):
        warm_up(np.linspace(0, 1, 20)[:, None], np.sin(np.arange(20)))
    print("| Table | Fit | Pooled | Median | Coverage | Least | Seconds | SingleTaskGP fits |")
    print("|---" * 8 + "|")
    for name, n in TABLES.items():
        X, Y, Z, truth = split(arguments.tables / f"{name}.csv", n)
        unit = np.mean([timed(peers.botorch, X, y)[1] for y in Y.T[:: Y.shape[1] // 4]])
        for way in ("auto", "shared", "separate")[: 3 if arguments.all else 1]:
            model, seconds = timed(
                trk.fit, X, Y, config=trk.Config.auto(outputs=way), progress=False
            )
            prediction = model.predict(Z, observation_noise=True)
            lower, upper = prediction.interval()
            covered = ((lower <= truth) & (truth <= upper)).mean(0)
            print(
                f"| {name} | {way} | {errors(prediction.mean, truth)} | {covered.mean():.1%} | "
                f"{covered.min():.0%} | {seconds:.1f} | {seconds / unit:.1f} |"
            )
        if arguments.all:
            scores, sizes, components = np.linalg.svd(Y - Y.mean(0), full_matrices=False)
            model, seconds = timed(trk.fit, X, (scores * sizes)[:, :6], progress=False)
            mean = Y.mean(0) + model.predict(Z).mean @ components[:6]
            times = f"{seconds:.1f} | {seconds / unit:.1f}"
            print(f"| {name} | 6 components | {errors(mean, truth)} | | | {times} |")
