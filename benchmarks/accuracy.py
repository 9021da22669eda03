"""The test error and interval coverage of trk.fit beside its peers, on the same data.

    python benchmarks/accuracy.py [--sets paper tables ...] [--uci FOLDER] [--ablation]

The peers' errors are kept in benchmarks/cache/peers.json. Delete it to measure them again.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import torch
from datasets import QUADRATICS, SETS, UCI_TABLES, splits
from peers import PEERS

import trk_torch as trk

CACHE = Path(__file__).parent / "cache" / "peers.json"
# Each changes one thing in the default fit, but for the last two.
ABLATION = {
    "No penalty": {"penalty": None},
    "Plain maximum likelihood": {"config": trk.Config(likelihood="ml")},
    "The paper's bounds on theta": {"config": trk.Config(theta_bounds=(0.01, 100))},
    "No nugget": {"config": trk.Config(noise="none")},
    "All four changes": {
        "penalty": None,
        "config": trk.Config(likelihood="ml", theta_bounds=(0.01, 100), noise="none"),
    },
    "The paper's TR-RK": {"penalty": "ridge", "config": trk.Config.paper()},
}


def averaged(X, y):
    """The data with the outputs of equal rows averaged, as interpolation needs."""
    _, first, group = np.unique(X, axis=0, return_index=True, return_inverse=True)
    order = first.argsort()
    return X[first[order]], (np.bincount(group, y) / np.bincount(group))[order]


def ours(X, y, observation_noise=False, **options):
    if options.get("config", trk.Config()).noise == "none":
        X, y = averaged(X, y)
    model = trk.fit(X, y, progress=False, **options)

    def predict(Z):
        prediction = model.predict(Z, observation_noise)
        return prediction.mean, prediction.std

    return predict


def measure(fit, name, folder):
    """The mean RMSE over a problem's splits, and the share of points in the 95% intervals."""
    results = []
    for split in splits(name, folder):
        torch.manual_seed(0)
        mean, std = fit(split.X, split.y)(split.X_test)
        error = mean - split.y_test
        results.append((np.sqrt(np.mean(error**2)), np.mean(np.abs(error) <= 1.96 * std)))
    return np.mean(results, 0).tolist()


def measure_peers(name, folder):
    """``measure`` for every peer, from the cache where it is there."""
    cache = json.loads(CACHE.read_text()) if CACHE.exists() else {}
    results = cache.setdefault(name, {})
    for peer in (peer for peer in PEERS if peer not in results):
        results[peer] = measure(PEERS[peer], name, folder)
        CACHE.parent.mkdir(exist_ok=True)
        CACHE.write_text(json.dumps(cache, indent=1))
    return results


def compare(names, folder):
    """Print a row for each problem, and return the best peer's errors."""
    print(f"\n| Problem | Ours | {' | '.join(PEERS)} | Ratio | Coverage | With noise |")
    print("|---" * (len(PEERS) + 5) + "|")
    ratios, best, coverages, over_each = {}, {}, [], []
    for name in names:
        (rmse, coverage), peers = measure(ours, name, folder), measure_peers(name, folder)
        best[name] = min(error for error, _ in peers.values())
        ratios[name] = rmse / best[name]
        over_each.append([rmse / peers[peer][0] for peer in PEERS])
        _, with_noise = measure(partial(ours, observation_noise=True), name, folder)
        coverages.append([*(peers[peer][1] for peer in PEERS), coverage, with_noise])
        errors = " | ".join(f"{peers[peer][0]:.3g}" for peer in PEERS)
        shares = f"{coverage:.0%} | {with_noise:.0%}"
        print(f"| {name} | {rmse:.3g} | {errors} | {ratios[name]:.2f} | {shares} |")
    means = [f"{share:.1%}" for share in np.mean(coverages, 0)]
    print(f"| Mean coverage | | {' | '.join(means[:-2])} | | {' | '.join(means[-2:])} |")
    each = " | ".join(f"{geometric_mean(column):.2f}" for column in np.transpose(over_each))
    print(f"| Ours over this peer | | {each} | | | |")
    print(f"\nGeometric mean of the ratios: {means_of(ratios)}")
    return best


def means_of(ratios):
    text = f"{geometric_mean(ratios.values()):.3f} (worst {max(ratios.values()):.2f})"
    others = [ratio for name, ratio in ratios.items() if name not in QUADRATICS]
    if 0 < len(others) < len(ratios):
        text += f"; without the quadratics {geometric_mean(others):.3f}"
    return text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--uci", type=Path, help=f"a folder with {', '.join(UCI_TABLES)} as .csv")
    parser.add_argument("--ablation", action="store_true", help="also undo each of the defaults")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if not arguments.uci:
        print("The UCI tables are left out. Pass --uci to include them.")
    for chosen in arguments.sets:
        names = [name for name in SETS[chosen] if arguments.uci or name not in UCI_TABLES]
        best = compare(names, arguments.uci)
        for label, options in ABLATION.items() if arguments.ablation else ():
            fit = partial(ours, **options)
            ratios = {name: measure(fit, name, arguments.uci)[0] / best[name] for name in names}
            print(f"{label}: {means_of(ratios)}", flush=True)
