"""Geometric search with cross-validation (Algorithm 2)."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Literal

import joblib
import torch
from torch import Tensor

from trk_torch.core.config import Config, check_choice, check_count, check_number
from trk_torch.core.levels import Levels
from trk_torch.core.memory import budget_bytes, descent_bytes, require_memory
from trk_torch.core.penalties import FAMILIES, ElasticNet, Penalty, Weights
from trk_torch.core.theta_fitter import OnFinished
from trk_torch.data.checks import Device, check_config, resolve_device
from trk_torch.data.messages import FitWarning
from trk_torch.data.sample import Sample, check_size, without_zero_noise
from trk_torch.data.training import training_data
from trk_torch.tuning.average import with_one_shape
from trk_torch.tuning.folds import Fold, check_folds, fold_notes, make_folds
from trk_torch.tuning.own_model import Builder, build_model, hold_out_own_model
from trk_torch.tuning.progress import progress_bar
from trk_torch.tuning.validation import CrossValidation, GSCVResult, HeldOut, fold_widths

_MOST_FITS = 1_000_000
_L1_RATIOS = tuple(step / 20 for step in range(21))


@dataclass(frozen=True)
class GSCV:
    """Choose a penalty's coefficient from ``start * ratio**i`` by cross-validation.

    Every candidate is fitted on every fold, all as one batch, and all on the same folds. Its
    score is the mean of the folds' mean squared errors.

    Attributes:
        family: "lasso", "ridge", "elastic_net", "pooling" or "robust".
        folds: A number of folds, "loo" for leave-one-out, a scikit-learn splitter, or a list of
            (train, test) row numbers.
        start: The smallest coefficient.
        ratio: The factor between coefficients.
        steps: The number of coefficients.
        seed: Shuffles the rows when ``folds`` is a number.
        l1_ratios: The elastic net crosses every coefficient with each of these.
        rule: "min" takes the best score. "one_se" takes the largest coefficient whose score is
            within one standard error of the best. For a user's own model, "min" leaves the smallest
            coefficient only on a gain of two standard errors.
        n_jobs: The number of joblib workers. None follows ``joblib.parallel_config``.
        devices: Several devices to share the search.

    >>> len(GSCV("elastic_net").candidates)
    441
    """

    family: str = "ridge"
    folds: Any = 5
    start: float = 1e-5
    ratio: float = 10**0.5
    steps: int = 21
    seed: int = 0
    _: KW_ONLY
    l1_ratios: Sequence[float] = _L1_RATIOS
    rule: Literal["min", "one_se"] = "min"
    n_jobs: int | None = None
    devices: Sequence[torch.device | str] = ()

    def __post_init__(self) -> None:
        check_choice("family", self.family, FAMILIES)
        check_choice("rule", self.rule, ("min", "one_se"))
        if not isinstance(self.l1_ratios, Iterable) or not len(self.l1_ratios):
            raise ValueError(f"l1_ratios={self.l1_ratios!r} is not usable. Pass a list of ratios.")
        if isinstance(self.devices, str | torch.device):
            raise ValueError(f"devices={self.devices!r} is not a list. Pass [{self.devices!r}].")
        checked = {
            "folds": check_folds(self.folds),
            "start": check_number("start", self.start, above=True),
            "ratio": check_number("ratio", self.ratio, 1, above=True),
            "steps": check_count("steps", self.steps, 1),
            "seed": check_count("seed", self.seed, 0),
            "l1_ratios": tuple(check_number("l1_ratios", a, 0, 1) for a in self.l1_ratios),
            "devices": tuple(map(str, self.devices)),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.n_jobs is not None and self.n_jobs != -1:
            check_count("n_jobs", self.n_jobs, 1)
        exponent = math.log10(self.start) + (self.steps - 1) * math.log10(self.ratio)
        if exponent > 100:
            raise ValueError(
                f"steps={self.steps:,} makes {self._size:,} candidates, with coefficients up to "
                f"1e{exponent:.0f}. Use fewer steps or a smaller ratio."
            )

    @property
    def _size(self) -> int:
        return self.steps * (len(self.l1_ratios) if self.family == "elastic_net" else 1)

    @property
    def candidates(self) -> tuple[Penalty, ...]:
        """The penalties, by rising coefficient and then by l1_ratio."""
        coefficients = [self.start * self.ratio**step for step in range(self.steps)]
        if self.family == "elastic_net":
            return tuple(ElasticNet(c, a) for c in coefficients for a in self.l1_ratios)
        return tuple(map(FAMILIES[self.family], coefficients))

    def search(
        self,
        X: Any,
        y: Any,
        config: Config = Config(),
        device: Device = None,
        *,
        y_var: Any = None,
        groups: Any = None,
        categorical: Sequence[int | str] | None = None,
        model: Callable[..., Any] | None = None,
        progress: bool | None = None,
    ) -> GSCVResult:
        """Score every candidate on ``n x d`` inputs and ``n`` outputs. See ``fit``.

        ``model`` tunes your own exact GP in place of a ``TRKModel``. It builds one from
        ``(train_X, train_Y)``, and ``train_Yvar`` if there is a ``y_var``, as ``SingleTaskGP``
        does. Of ``config``, only the objective and the memory budget then apply.
        """
        check_config(config)
        data = training_data(
            X, y, y_var, device, groups=groups, categorical=categorical, config=config
        )
        if data.X.dim() > 2 or data.Y.shape[-1] > 1:
            raise ValueError(
                f"y has shape {tuple(data.Y.shape)}, but search takes one output of one data set. "
                "Pass one column, or use fit(X, y, penalty=GSCV(...)), which tunes each."
            )
        check_size(data, config)
        variances = None if data.Y_var is None else data.Y_var[:, 0]
        sample = Sample.of(
            data.X,
            data.Y[:, 0],
            *without_zero_noise(variances, config),
            data.groups,
            data.levels(config),
        )
        folds = make_folds(self.folds, sample, self.seed)
        if model is not None:
            built = build_model(model, sample, list(range(len(sample.y))))
            if not isinstance(getattr(built, "config", None), Config):
                return run_search(self, [sample], folds, progress, model)[0]
            # A TRKModel, which has a faster way.
            levels = Levels.found_in(sample.X, sample.y, list(built._categories))
            sample = sample._replace(config=built.config, levels=levels)
        sample = with_one_shape(sample)
        if notes := fold_notes(sample, self.folds, folds):
            warnings.warn(FitWarning(*notes), stacklevel=2)
        return run_search(self, [sample], folds, progress)[0]


def run_search(
    search: GSCV,
    samples: Sequence[Sample],
    folds: list[Fold],
    progress: bool | None,
    build: Builder | None = None,
) -> list[GSCVResult]:
    """Search for each of some samples of one X, with our model or the one that ``build`` gives."""
    sample = samples[0]
    widths, d = fold_widths(folds), sample.X.shape[-1]
    fits, remedy = search._size * len(folds), "Use fewer steps, l1_ratios or folds."
    what = f"A search of {search._size:,} candidates x {len(folds):,} folds = {fits:,} fits"
    if fits > _MOST_FITS:
        raise ValueError(f"{what} is beyond the limit of {_MOST_FITS:,}. {remedy}")
    require_memory(24.0 * fits * (d + widths[1] + 1), torch.device("cpu"), what, remedy)
    devices = [resolve_device(device) for device in search.devices] or [sample.X.device]
    workers = joblib.effective_n_jobs(search.n_jobs or len(search.devices) or None)

    candidates = search.candidates
    budget = min(budget_bytes(sample.config, device) for device in devices) / len(samples)
    fold_groups, candidate_groups = _divide(folds, candidates, widths[0], d, budget, workers)
    source = [each.to(torch.device("cpu")) for each in samples] if workers > 1 else samples
    # The data is bound to each job: a Dask cluster would lose an argument with its worker.
    jobs = [
        partial(_run_job, source, *groups, widths, device, build)
        for groups, device in zip(
            itertools.product(fold_groups, candidate_groups), itertools.cycle(devices)
        )
    ]
    with progress_bar(fits * len(samples), f"GSCV ({search.family})", progress) as bar:
        if workers == 1:
            parts = [job(bar.update) for job in jobs]
        else:
            prefer = "threads" if len(devices) > 1 else None
            pool = joblib.Parallel(workers, prefer=prefer, batch_size=1, return_as="generator")
            parts = []
            for part in pool(joblib.delayed(job)() for job in jobs):
                parts.append(part)
                bar.update(part[0].squared_z.numel() * len(samples))

    across, results = len(candidate_groups), []
    for own in zip(*parts, strict=True):
        rows = [HeldOut.join(own[i : i + across], 1) for i in range(0, len(own), across)]
        result = GSCVResult(None, candidates, *HeldOut.join(rows, 0).tables(folds))
        results.append(replace(result, best=candidates[_choose(search, result, build is not None)]))
    return results


def _choose(search: GSCV, result: GSCVResult, own_model: bool) -> int:
    means = result.scores.mean(1)
    best = int(means.argmin())
    if own_model and search.rule == "min":
        best = _surest_gain(result.scores)
    if search.rule == "one_se":
        close = (means <= means[best] + result.standard_errors[best]).nonzero().flatten().tolist()
        candidates = search.candidates
        best = max(close or [best], key=lambda i: (candidates[i].coefficient, -means[i]))
    return best


def _surest_gain(scores: Tensor) -> int:
    """The candidate that beats the weakest by the most, less two standard errors of that gain.

    A user's model has its own priors, and the lowest of many noisy scores can lose to them.
    """
    excess, folds = scores - scores[0], scores.shape[1]
    if not scores[0].isfinite().all():
        return int(scores.mean(1).argmin())
    error = (excess.var(1, correction=min(1, folds - 1)) / folds).sqrt()
    return int((excess.mean(1) + 2 * error).nan_to_num(math.inf).argmin())


def _divide(
    folds: list[Fold], candidates: Sequence[Penalty], n: int, d: int, budget: float, workers: int
) -> tuple[list[list[Fold]], list[Sequence[Penalty]]]:
    """Groups of folds and of candidates; each pair is a job.

    A job's optimiser state and fold data take at most a quarter of the budget. Folds are divided
    first, because the candidates of one fold share work.
    """
    state, data = descent_bytes(0, d, d + 1), descent_bytes(n, d, 0)
    together = int(budget / 4 // (data + len(candidates) * state))
    fold_count = max(1, min(together, math.ceil(len(folds) / workers)))
    shares = math.ceil(workers / len(folds))
    count = max(1, min(int(budget / 4 // state), math.ceil(len(candidates) / shares)))
    return (
        [folds[i : i + fold_count] for i in range(0, len(folds), fold_count)],
        [candidates[i : i + count] for i in range(0, len(candidates), count)],
    )


def _run_job(
    samples: Sequence[Sample],
    folds: list[Fold],
    candidates: Sequence[Penalty],
    widths: tuple[int, int],
    device: torch.device,
    build: Builder | None,
    on_finished: OnFinished = None,
) -> list[HeldOut]:
    samples = [sample.to(device) for sample in samples]
    if build is not None:
        with torch.inference_mode(False):
            found = [
                hold_out_own_model(build, each, folds, widths[1], candidates, on_finished)
                for each in samples
            ]
    else:
        with torch.inference_mode():
            weights = Weights.of(candidates, samples[0].X)
            found = CrossValidation(samples, folds, widths).run(weights, on_finished)
    return [HeldOut(*(part.cpu() for part in held_out)) for held_out in found]
