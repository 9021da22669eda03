"""Fitting outputs that share their inputs: choose each penalty, then estimate the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.config import check_choice
from trk_torch.core.design import Design
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.core.newton import Minimum, Status
from trk_torch.core.parameters import Parameters
from trk_torch.core.penalties import FAMILIES, Penalty, Pooling, Weights
from trk_torch.core.theta_fitter import ThetaFitter
from trk_torch.data.messages import Message
from trk_torch.data.sample import Sample
from trk_torch.tuning import auto
from trk_torch.tuning.average import FittedAverage, candidate_shapes, fit_averages, with_one_shape
from trk_torch.tuning.folds import FOLDS, enough, fold_notes, level_folds, make_folds
from trk_torch.tuning.gscv import GSCV, run_search
from trk_torch.tuning.validation import GSCVResult, squared_scores

PenaltyOption = Penalty | GSCV | str | None
# For data too small to cross-validate.
_UNTUNED = Pooling(1.0)


def check_penalty(penalty: object) -> None:
    """Raise a ValueError unless this is a penalty, or a way to choose one."""
    if isinstance(penalty, str):
        check_choice("penalty", penalty, ("auto", *FAMILIES))
    elif not (penalty is None or isinstance(penalty, GSCV) or type(penalty) in FAMILIES.values()):
        raise ValueError(
            f"penalty={penalty!r} is not usable. Pass a fixed one such as Ridge(0.1), None, a "
            "GSCV, a family's name or 'auto'."
        )


@dataclass(frozen=True, eq=False)
class Report:
    """How one output's fit went.

    Attributes:
        tuning: The search for its penalty, if there was one.
        history: The objective after each step of the final descent.
        converged: False if the optimiser ran out of iterations.
        notes: Where the tuning departed from what was asked, and what the fit found amiss.
        shared: True if it is that of a shape for several outputs. Its errors are then standardised.
    """

    tuning: GSCVResult | None
    history: Tensor
    converged: bool
    notes: tuple[Message | str, ...]
    shared: bool = False


class FittedOutput(NamedTuple):
    """One output's packed parameters, its penalty, and the factor on its sigma^2.

    Those of an average are its leading shape's.
    """

    point: Tensor
    penalty: Penalty | None
    variance_scale: float
    report: Report
    average: FittedAverage | None = None


def fit_output(sample: Sample, option: PenaltyOption, progress: bool | None) -> FittedOutput:
    """Tune and fit."""
    return fit_batch([sample], option, progress)[0]


def fit_batch(
    samples: Sequence[Sample], option: PenaltyOption, progress: bool | None
) -> list[FittedOutput]:
    """The same for samples that are alike, as one batch. Each gets what it would get alone."""
    if samples[0].config.averages:
        return _fit_shapes(samples, option, progress)
    config, designs = samples[0].config, [sample.whole() for sample in samples]
    choices, results = _choose_penalties(samples, option, progress), []
    with torch.inference_mode():
        weights = Weights.of([choice.penalty for choice in choices], samples[0].X)
        fits = ThetaFitter(Design.join(designs), config).fit(
            weights.map(lambda part: part.unsqueeze(1))
        )
    for sample, design, (penalty, tuning, notes), found in zip(
        samples, designs, choices, fits.each(), strict=True
    ):
        parameters, scale = Parameters.unpack(found.point, design.x.shape[-1]), 1.0
        if noisy := _as_noisy(sample, design, parameters):
            results.append(fit_output(noisy, option, progress))
            continue
        if config.calibrate and sample.y_var is None and isinstance(option, str | GSCV):
            if tuning is not None:
                scale = float(tuning.calibration[tuning.best_index])
            elif penalty is None and sample.outputs is None:
                system = KrigingSystem.solve(design, parameters, config)
                residuals, variances = system.leave_one_out()
                scale = float(squared_scores(residuals, variances * system.sigma2).nanmean())
        # Held-out errors that look too good are no reason to be more confident than the likelihood.
        scale = scale if scale > 1 else 1.0
        results.append(
            FittedOutput(found.point[0].clone(), penalty, scale, _report(found, tuning, notes))
        )
    return results


def _fit_shapes(
    samples: Sequence[Sample], option: PenaltyOption, progress: bool | None
) -> list[FittedOutput]:
    """Average the shapes. A family's coefficient is tuned on the first, and serves them all."""
    if not (isinstance(option, GSCV) or option in FAMILIES):
        averages = fit_averages(samples, candidate_shapes(samples[0], option), progress)
        return [_of_average(*each, None, ()) for each in zip(samples, averages, strict=True)]
    choices, results = _choose_penalties(list(map(with_one_shape, samples)), option, progress), []
    for sample, (penalty, tuning, notes) in zip(samples, choices, strict=True):
        (average,) = fit_averages([sample], candidate_shapes(sample, penalty), progress)
        results.append(_of_average(sample, average, tuning, notes))
    return results


def _of_average(
    sample: Sample, average: FittedAverage, tuning: GSCVResult | None, notes: tuple[str, ...]
) -> FittedOutput:
    if average.tuning is None:
        sites = len(sample.repeats.site.unique())
        notes += (
            f"Too few distinct rows ({sites}) to cross-validate, so the shape is {average.lead}.",
        )
    found = average.fits[int(average.weights.argmax())]
    report = _report(found, tuning or average.tuning, notes)
    # The shapes stop early by design, unless the configuration stopped them sooner.
    early = len(report.history) <= sample.config.max_iterations
    report = replace(report, converged=early or report.converged)
    return FittedOutput(
        found.point[0].clone(), average.lead.penalty, average.variance_scale, report, average
    )


def refit_output(
    sample: Sample, start: Tensor, penalty: Penalty | None, variance_scale: float
) -> FittedOutput:
    """Fit from an earlier model's parameters, keeping its penalty and calibration."""
    design = sample.whole()
    with torch.inference_mode():
        found = ThetaFitter(design, sample.config).refine(Weights.of([penalty], design.x), start)
    if noisy := _as_noisy(sample, design, Parameters.unpack(found.point, design.x.shape[-1])):
        return refit_output(noisy, start, penalty, variance_scale)
    scale = variance_scale if sample.y_var is None else 1.0
    return FittedOutput(found.point[0].clone(), penalty, scale, _report(found, None, ()))


def _as_noisy(sample: Sample, design: Design, parameters: Parameters) -> Sample | None:
    """The sample with noise="estimate", if noise="auto" chose to interpolate it and could not.

    A strong penalty can cause that by itself, so the unpenalised fit has to agree.
    """
    config = sample.config

    def interpolates(fitted: Parameters) -> bool:
        return not (fitted.has_nugget or KrigingSystem.solve(design, fitted, config).floor_is_noise)

    if config.noise != "auto" or parameters.has_nugget or interpolates(parameters):
        return None
    with torch.inference_mode():
        unpenalized = ThetaFitter(design, config).fit(Weights.of([None], design.x))
        if interpolates(Parameters.unpack(unpenalized.point, design.x.shape[-1])):
            return None
    return sample._replace(config=replace(config, noise="estimate"))


def _report(found: Minimum, tuning: GSCVResult | None, notes: tuple[str, ...]) -> Report:
    history = found.history[0].cpu()
    return Report(tuning, history[~history.isnan()], bool(found.status == Status.CONVERGED), notes)


class _Choice(NamedTuple):
    penalty: Penalty | None
    tuning: GSCVResult | None = None
    notes: tuple[str, ...] = ()


def _choose_penalties(
    samples: Sequence[Sample], option: PenaltyOption, progress: bool | None
) -> list[_Choice]:
    if option is None or isinstance(option, Penalty):
        return [_Choice(option)] * len(samples)
    sample, config = samples[0], samples[0].config
    if option == "auto" and (config.objective, config.optimizer) != ("log", "gradient"):
        option = "ridge"  # The paper's advice. Our own search is made for the defaults.
    n, d = int((~sample.repeats.copy).sum()), sample.X.shape[-1]
    if option == "auto" and auto.is_plentiful(n, d) and sample.groups is None:
        return [_Choice(None)] * len(samples)
    if option == "auto" and (levels := level_folds(sample)):
        return [_Choice(each.best, each) for each in auto.search_auto(samples, levels, progress)]
    sites = len(sample.repeats.site.unique())
    if sites < (FOLDS if option == "auto" else 2):
        note = f"Too few distinct rows ({sites}) to cross-validate, so the penalty is {_UNTUNED}."
        return [_Choice(_UNTUNED, None, (note,))] * len(samples)

    if option == "auto":
        asked, folds = FOLDS, make_folds(FOLDS, sample, seed=0)
        tunings = auto.search_auto(samples, enough(folds), progress)
    else:
        search = GSCV(option) if isinstance(option, str) else option
        asked, folds = search.folds, make_folds(search.folds, sample, search.seed)
        tunings = run_search(search, samples, folds, progress)
    notes = fold_notes(sample, asked, folds)
    return [_Choice(tuning.best, tuning, notes) for tuning in tunings]
