"""Time trk_torch beside its peers, in one process. Run it while the machine is otherwise idle.

python benchmarks/speed.py [--device cuda] [--only gscv default large predict]
"""

import argparse
import statistics
import time
import warnings
from functools import partial

import numpy as np
import peers
import torch
from torch.profiler import ProfilerActivity, profile

import trk_torch as trk
from trk_torch.paper import PAPER_PROBLEMS, PROBLEMS

# The paper's problems with 2, 8 and 24 inputs.
GSCV_PROBLEMS = (
    "corner_peak",
    "langermann",
    "rastrigin",
    "morokoff_caflisch",
    "trid",
    "borehole",
    "stybtang",
)
FACTORISATIONS = ("cholesky_ex", "solve_triangular", "linalg_qr")


def seconds(work, repeats=3):
    """The median time of some repeats."""
    times = []
    for _ in range(repeats):
        torch.manual_seed(0)
        start = time.perf_counter()
        work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def over_designs(name, fit, repeats=1, designs=5):
    """The mean time of a fit on a problem's first designs."""
    data = [PROBLEMS[name].sample(PROBLEMS[name].sizes[0], seed) for seed in range(designs)]
    return statistics.mean(seconds(partial(fit, X, y), repeats) for X, y in data)


def factorisation_share(work):
    """The time in Cholesky, QR and triangular solves, over the time without the profiler."""
    with profile(activities=[ProfilerActivity.CPU]) as profiler:
        work()
    events = (e for e in profiler.key_averages() if e.key.endswith(FACTORISATIONS))
    return sum(event.cpu_time_total for event in events) / 1e6 / seconds(work)


def gscv(fit):
    print(
        "| Problem | d | Ridge GSCV, s | 106 libKriging fits / ours | 106 BoTorch fits / ours |",
        end="",
    )
    print(" Elastic net / ridge | Factorisations and solves |\n" + "|---" * 7 + "|")
    for name in GSCV_PROBLEMS:
        ridge = over_designs(name, partial(fit, penalty="ridge"), 3)
        libkriging = 106 * over_designs(name, peers.libkriging, 3)
        botorch = 106 * over_designs(name, peers.botorch)
        net = over_designs(name, partial(fit, penalty="elastic_net"))
        share = factorisation_share(partial(fit, *PROBLEMS[name].sample(60), penalty="ridge"))
        print(
            f"| {name} | {PROBLEMS[name].dimension} | {ridge:.3f} | {libkriging / ridge:.1f} | "
            f"{botorch / ridge:.0f} | {net / ridge:.1f} | {share:.0%} |"
        )


def default(fit):
    ours, theirs = (
        np.array([over_designs(name, work) for name in PAPER_PROBLEMS])
        for work in (fit, peers.botorch)
    )
    for name, a, b in zip(PAPER_PROBLEMS, ours, theirs, strict=True):
        print(f"{name:18} default fit {a:.2f} s, SingleTaskGP {b:.2f} s, ratio {a / b:.2f}")
    print(f"Geometric mean of ours / SingleTaskGP: {statistics.geometric_mean(ours / theirs):.2f}")


def large(fit):
    for name in ("borehole", "trid"):
        X, y = PROBLEMS[name].sample(1000)
        fixed = seconds(partial(fit, X, y, penalty=trk.Ridge(0.1)), 1)
        libkriging = seconds(partial(peers.libkriging, X, y), 1)
        print(f"{name}, n = 1,000: fixed penalty {fixed:.1f} s, libKriging {libkriging:.1f} s")
        auto, botorch = (seconds(partial(work, X, y), 1) for work in (fit, peers.botorch))
        print(f"{name}, n = 1,000: default fit {auto:.1f} s, SingleTaskGP {botorch:.1f} s")


def predict(fit):
    (X, y), (points, _) = PROBLEMS["borehole"].sample(200), PROBLEMS["borehole"].sample(100_000, 1)
    print(f"100,000 points, n = 200: ours {seconds(partial(fit(X, y).predict, points)):.2f} s")
    for name, peer in peers.PEERS.items():
        print(f"  {name} {seconds(partial(peer(X, y), points)):.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gscv, default, large, predict)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="where trk_torch works; peers use the CPU")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    our_fit = partial(trk.fit, device=arguments.device, progress=False)
    for warm_up in (our_fit, peers.botorch, peers.libkriging):
        warm_up(*PROBLEMS["sphere"].sample(30))
    for chosen in arguments.only:
        parts[chosen](our_fit)
