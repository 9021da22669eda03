"""penalty="auto" for one shape: a short search that leaves its default only on evidence.

The default is a gentle pull towards the profile of theta that a constant-trend fit finds. A
linear trend absorbs each input's slope, which on few points is most of the evidence about which
inputs matter; the profile brings that evidence back.

Its rivals are no penalty, pooling towards one theta (for inputs that matter equally), and the
lasso (for very smooth or noisy outputs). A rival must beat the default's mean absolute held-out
error by a margin, in standard errors of their difference: the lowest of many noisy scores is
often luck.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import Design
from trk_torch.core.parameters import Parameters
from trk_torch.core.penalties import Lasso, Penalty, Pooling, Weights
from trk_torch.core.theta_fitter import OnFinished, ThetaFitter
from trk_torch.data.sample import Sample
from trk_torch.tuning.folds import Fold
from trk_torch.tuning.progress import progress_bar
from trk_torch.tuning.validation import CrossValidation, GSCVResult, HeldOut, fold_widths

_PROFILE_PULL = 1.0
# Keeps an idle input's theta off its bound while the profile is measured.
_PILOT = Pooling(0.02)
_COMMON = Pooling(30.0)
_MARGIN, _LASSO_MARGIN = 1.0, 0.5
# Lasso coefficients, as the penalty that they would put on the unpenalised theta. A tiny sum of
# theta marks a near-polynomial, on which a much stronger lasso can gain a factor of ten.
_LASSO_COSTS = (30.0,)
_POLYNOMIAL_LASSO_COSTS = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_POLYNOMIAL_THETA = 0.01
# With fewer rows in a fold, the lasso is weakened and needs the full margin.
_FULL_LASSO_ROWS = 48
# With fewer still, theta is arbitrary, and a lasso scaled to it would spoil later refits.
_LEAST_LASSO_ROWS = 8


def is_plentiful(n: int, d: int) -> bool:
    """Whether the likelihood of n rows outweighs any penalty worth trying."""
    return n >= max(200, 20 * d)


@torch.inference_mode()
def search_auto(
    samples: Sequence[Sample], folds: list[Fold], progress: bool | None
) -> list[GSCVResult]:
    """Choose a penalty for each of some samples of one X, on these folds."""
    validation = CrossValidation(samples, folds, fold_widths(folds))
    fitter, config, X = validation.fitter, samples[0].config, samples[0].X
    rows = float(fitter.counts.mean())

    with progress_bar(None, "Choosing the penalty", progress) as bar:
        profiles = _log_profile(Design.join([s.whole() for s in samples]), config, bar.update).exp()
        unpenalized = fitter.unpack(fitter.best_start(Weights.of([None], X))).log_theta.exp()
        totals = unpenalized.sum(-1).view(len(samples), -1).median(-1).values
        lists: list[tuple[Penalty | None, ...]] = [
            (Pooling(_PROFILE_PULL, tuple(profile)), None, _COMMON, *_lassos(total, rows))
            for profile, total in zip(profiles.tolist(), totals.tolist(), strict=True)
        ]
        # Shorter lists are filled up with no penalty, whose fit is done already.
        table = list(zip(*itertools.zip_longest(*lists), strict=True))
        weights = Weights.of([each for own in table for _ in folds for each in own], X)
        weights = weights.map(lambda part: part.unflatten(0, (len(fitter.counts), -1)))
        # Each fold measures its own profile, so that its held-out rows stay unseen.
        weights.log_profile[:, 0] = _log_profile(fitter.design, config, bar.update)
        found = validation.run(weights, bar.update)

    lasso_margin, results = _LASSO_MARGIN if rows >= _FULL_LASSO_ROWS else _MARGIN, []
    for candidates, padded in zip(lists, found, strict=True):
        held_out = HeldOut(*(part[:, : len(candidates)] for part in padded))
        margins = [lasso_margin if isinstance(c, Lasso) else _MARGIN for c in candidates]
        best = candidates[_choose(held_out, validation.test.rows[: len(folds)], margins)]
        results.append(GSCVResult(best, candidates, *held_out.tables(folds)))
    return results


def _log_profile(design: Design, config: Config, on_finished: OnFinished) -> Tensor:
    """The ``F x d`` ln theta of constant-trend fits."""
    constant = design._replace(basis=design.basis[..., :1], terms=design.terms[..., :1])
    rough = replace(config, tolerance=max(config.tolerance, 1e-2))
    found = ThetaFitter(constant, rough).fit(Weights.of([_PILOT], design.x), on_finished)
    return Parameters.unpack(found.point, design.x.shape[-1]).log_theta


def _lassos(total: float, rows: float) -> list[Lasso]:
    """Those that suit folds' unpenalised sum of theta, on GSCV's grid of half decades."""
    if rows < _LEAST_LASSO_ROWS:
        return []
    # A full-strength lasso would flatten a fit to a handful of points, and call the rest noise.
    strength = min(1.0, rows / _FULL_LASSO_ROWS)
    polynomial = total < _POLYNOMIAL_THETA and strength > 1 / 3
    costs = _POLYNOMIAL_LASSO_COSTS if polynomial else _LASSO_COSTS
    half_decades = (round(2 * math.log10(strength * cost / total)) for cost in costs)
    return [Lasso(10 ** (count / 2)) for count in dict.fromkeys(half_decades)]


def _choose(held_out: HeldOut, tested: Tensor, margins: list[float]) -> int:
    """The candidate whose error beyond the first's, plus ``margins`` standard errors, is least."""
    errors = held_out.errors.transpose(0, 1)[:, tested > 0].abs()
    excess = errors - errors[0]
    standard_error = excess.std(-1) / math.sqrt(excess.shape[-1])
    bound = excess.mean(-1) + excess.new_tensor(margins) * standard_error
    return int(bound.nan_to_num(math.inf).argmin())
