"""What a fit finds amiss with its data: a design's limits, a wild row, or no signal."""

from collections.abc import Sequence

import torch
from torch import Tensor

from trk_torch.core.blind_spots import find_blind_spots
from trk_torch.core.config import Config
from trk_torch.core.design import Scaling
from trk_torch.data.layout import is_grid, levels
from trk_torch.data.messages import Message
from trk_torch.data.sample import Sample
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.surrogate.prediction import Prediction
from trk_torch.tuning.average import SHAPES
from trk_torch.tuning.folds import FOLDS
from trk_torch.tuning.shape_trials import ShapeTrials, entries_for

# Up to this many levels, what lies between them can surprise the held-out ones too.
_COARSE_LEVELS = 6
# With fewer rows, neither a wild row nor a lack of signal can be told.
_LEAST_ROWS = 12
# On fewer rows, or in the paper's sweeps, a fixed shape often has no skill. The summary says so.
_TELLING_ROWS = 30
# A row is suspect if it has this share of all the squared scores, or of the output's variance. It
# is wild if a fit without it, on its nearest rows, scores it so many times worse than any other.
_SUSPECT_SHARE, _NEAREST_ROWS, _WILD_RATIO = 0.2, 120, 3.0
# In standard deviations of the output. A smaller miss does little harm.
_HARMFUL_MISS = 0.7
_NO_SKILL = (
    "The model predicts held-out rows of {columns} no better than their mean does, beyond chance. "
    "Check the inputs, or add runs."
)


def diagnose(
    model: PenalizedGP, samples: Sequence[Sample], left_out: Prediction
) -> list[list[Message]]:
    """The findings for each output, given the model's ``leave_one_out``.

    Of outputs that share a shape, one speaks for the design and for wild rows.
    """
    config, shared = model.config, model._shares_shape
    findings, of_design = list[list[Message]](), list[Message]()
    speaker = next((k for k, each in enumerate(samples) if each.y.max() > each.y.min()), 0)
    for index, (sample, weak) in enumerate(zip(samples, no_skill(model, left_out), strict=True)):
        found, wild = [], []
        if index == speaker or not shared:
            if shared or not index or not sample.X.equal(samples[index - 1].X):
                of_design = _design_limits(sample, model._theta_labels)
                of_design += [] if config.averages else _flattering_folds(model, index, sample)
            found, wild = of_design, _wild(model, index, sample, left_out)
        telling = config.averages or (
            len(sample.y) >= _TELLING_ROWS and config.optimizer != "pattern"
        )
        findings.append(found + (wild or weak * telling))
    return findings


def _wild(model: PenalizedGP, index: int, sample: Sample, left_out: Prediction) -> list[Message]:
    present = ~model._member(model.train_targets, index, 1).isnan()
    mean, std = (_own(model, part, index)[present] for part in (left_out.mean, left_out.std))
    if (row := _wild_row(sample, sample.y - mean, std)) is None:
        return []
    text = (
        f"The output is {float(sample.y[row]):.6g} in row {{rows}}, far from what the other rows "
        "predict. It was kept. If it is a failed run or a slip, remove or correct it."
    )
    name = model.output_labels[index % model.num_outputs]
    return [Message(text, (row,), (name,)).renumbered(sample.table_rows)]


def no_skill(model: PenalizedGP, left_out: Prediction) -> list[list[Message]]:
    """For each output, a note if its cross-validated error is within chance of its spread."""
    rows, names = (~model.train_targets.isnan()).sum(-1).flatten(), model.output_labels
    weak = (rows >= _LEAST_ROWS) & (1 - relative_errors(model, left_out).square() < rows**-0.5)
    return [
        [Message(_NO_SKILL, columns=(names[k % len(names)],))] * flag
        for k, flag in enumerate(weak.tolist())
    ]


def relative_errors(model: PenalizedGP, left_out: Prediction) -> Tensor:
    """Each output's cross-validated RMSE over its standard deviation; NaN for a constant."""
    y = model.train_targets.detach().reshape(len(model._reports), -1)
    mean = model._columns.given(left_out.mean).detach().reshape_as(y)
    rows, errors = (~y.isnan()).sum(-1), (y - mean).square().nanmean(-1)
    for index, report in enumerate(model._reports):
        if report is None or (report.tuning is None and not report.shared):
            errors[index] *= 1 + 2 * model._width / rows[index]  # Akaike's allowance for theta.
        elif report.tuning is not None and not report.shared:
            errors[index] = report.tuning.rmse**2
    variances = (y - y.nanmean(-1, keepdim=True)).square().nansum(-1) / (rows - 1)
    constant = y.nan_to_num(-torch.inf).amax(-1) == y.nan_to_num(torch.inf).amin(-1)
    return (errors / variances).sqrt().masked_fill(constant, torch.nan)


def _own(model: PenalizedGP, columns: Tensor, index: int) -> Tensor:
    return model._member(model._columns.given(columns), index, 1)


def _design_limits(sample: Sample, names: tuple[str, ...]) -> list[Message]:
    """What a design of a few levels cannot show. A flag or two among other inputs is ordinary."""
    ranks = levels(sample.numbers.cpu().numpy())
    counts, found = ranks.max(0, initial=0) + 1, []
    sites = len(sample.repeats.site.unique())
    if not ((counts < 0.75 * sites).all() or (counts == 2).mean() > 0.5):
        return []
    if (hidden := find_blind_spots(sample.numbers)) is not None:
        first, second = hidden.pairs
        if flat := first[first == second].tolist():
            text = (
                "The runs have only two levels of {columns}, but for any centre point, so they "
                "cannot show what happens between them. If such values matter, add runs there."
            )
            found.append(Message(text, columns=tuple(names[k] for k in flat)))
        if apart := hidden.pairs[:, first != second].unique().tolist():
            text = (
                "The runs do not vary {columns} together, so they cannot show how those interact "
                "off the axes. Add runs that change several at once."
            )
            found.append(Message(text, columns=tuple(names[k] for k in apart)))
    if is_grid(ranks) and (fewest := counts[counts > 2].min()) <= _COARSE_LEVELS:
        text = (
            f"X is a grid with only {fewest} levels of an input, so intervals between the levels "
            "can be too narrow. Add runs off the grid."
        )
        found.append(Message(text))
    return found


def _flattering_folds(model: PenalizedGP, index: int, sample: Sample) -> list[Message]:
    """Say if the reported error is that of rows whose close companions stayed in the fit."""
    report, groups = model._reports[index], sample.grouped(FOLDS)
    if groups.kind == "rows" or (groups.kind == "groups" and report and report.tuning):
        return []
    if groups.kind != "groups" and is_grid(levels(sample.numbers.cpu().numpy())):
        return []
    text = (
        f"The rows come in {groups.size} {groups.kind}, so the cross-validated error is below that "
        "on a new one. The default fit holds them out whole, as does a tuned penalty with {option}."
    )
    return [Message(text, option=("groups", None))]


def _wild_row(sample: Sample, errors: Tensor, deviations: Tensor) -> int | None:
    """A row that no smooth function of the others explains, with or without warps."""
    y = sample.y
    if (~sample.repeats.copy).sum() < _LEAST_ROWS or y.max() == y.min():
        return None
    scores = (errors / deviations).nan_to_num(0).square()
    shares = (
        scores / scores.sum() * (errors.abs() > _HARMFUL_MISS * y.std()),
        (y - y.mean()).square() / y.var() / len(y),
    )
    suspects = dict.fromkeys(
        int(share.argmax()) for share in shares if share.max() > _SUSPECT_SHARE
    )
    return next((row for row in suspects if _is_wild(sample, row)), None)


@torch.inference_mode()
def _is_wild(sample: Sample, row: int) -> bool:
    x = Scaling.of(sample.X, sample.y, torch.ones_like(sample.y), sample.levels).inputs(sample.X)
    x = x if sample.levels is None else sample.levels.one_hot(x)
    order = sample.own_order()
    order = order[(x[order] - x[row]).norm(dim=-1).argsort(stable=True)]
    near = torch.cat([order[order != row][:_NEAREST_ROWS], order.new_tensor([row])])
    # The row stays in the warps' ranges, so that a steep rise can reach it.
    trials = ShapeTrials([sample._replace(config=Config.auto()).select(near)])
    shapes = entries_for([0], SHAPES[:2])
    design, others = trials.design, trials.rows[:-1]
    if design.y.shape[-1] < len(near) or design.y[0, :-1].max() == design.y[0, :-1].min():
        return False
    fitter = trials.fitter(shapes, [others])
    points = torch.cat([fit.point for fit in trials.fit(shapes, rows=others)])
    system = fitter.system(fitter.members, points)
    centre, relative = system.mean_and_variance(design.x[:, -1:].expand(len(shapes), -1, -1))
    assert system.warps is not None
    assert system.added is not None
    miss = system.warps[1](design.y[:, -1:]) - centre
    noise = system.added.amax(-1, keepdim=True)
    residuals, variances = system.leave_one_out()
    worst = (residuals.square() / variances).nan_to_num(0).amax(-1, keepdim=True)
    harmful = (design.y[:, -1:] - system.warps[1].inverse(centre)).abs() > _HARMFUL_MISS
    return bool((harmful & (miss.square() / (relative + noise) > _WILD_RATIO**2 * worst)).all())
