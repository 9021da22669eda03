"""Describing a model in words."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch

from trk_torch.core.design import IGNORED_SCALE, count_terms, trend_in_use
from trk_torch.core.kriging_system import CLEAR_MISS
from trk_torch.core.penalties import Penalty
from trk_torch.data.messages import Message, Wording, as_message
from trk_torch.data.repeats import find_repeats
from trk_torch.model import shape_words
from trk_torch.model.diagnosis import no_skill
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.tuning.evidence import ShapeResult

# The typical point's correlation with its nearest neighbour, below which R is near the identity.
_ISOLATED = 0.01


def notes(model: PenalizedGP) -> list[Message]:
    """Where the model departs from what was asked of it, each said once."""
    found, unlike = list[Message](), _unlike_outputs(model)
    for index, report in enumerate(model._reports):
        found += (
            _notes(model, index)
            if index in unlike
            else map(as_message, report.notes if report else ())
        )
    return merged(found)


def _unlike_outputs(model: PenalizedGP) -> set[int]:
    """An output for each way in which outputs differ that has a note."""
    solution, count = model._solved(), len(model._reports)
    design, system = solution.state.design, solution.system
    if model.batch_shape or count == 1:
        return set(range(count))
    conflicts = find_repeats(model._shared_inputs(), model.train_targets, None).conflict
    missed = solution.of_lead(system.misses, 1).amax(-1) > CLEAR_MISS
    parts = (
        design.rows,
        model.train_targets.isnan(),
        conflicts,
        design.terms,
        solution.of_lead(system.floor),
        missed,
    )
    keys = torch.cat(
        [part.reshape(len(part), -1).expand(count, -1).double() for part in parts], -1
    ).tolist()
    return set({tuple(key): index for index, key in reversed(list(enumerate(keys)))}.values())


def merged(messages: Iterable[Message]) -> list[Message]:
    """Without repeats, and as one where they differ only in their columns."""
    found: dict[Message, tuple[str, ...]] = {}
    for message in messages:
        key = replace(message, columns=())
        found[key] = found.get(key, ()) + message.columns
    return [replace(key, columns=tuple(dict.fromkeys(columns))) for key, columns in found.items()]


def raised_nugget(floor: torch.Tensor) -> Message:
    """The note for a nugget above its usual floor."""
    return Message(f"The nugget was raised to {floor:.1e} so that the matrix could be factorised.")


def _notes(model: PenalizedGP, index: int) -> list[Message]:
    solution, names, asked = model._solved(), model._theta_labels, model.config.trend
    system, design, d = solution.system, solution.state.design, len(names)
    rows, terms = model._member(design.rows, index, 1), model._member(design.terms, index, 1)
    found = list(model._data_notes)
    X, y = model._member(model._inputs(), index, 2), model._member(model.train_targets, index, 1)
    if copies := ((rows == 0) & ~y.isnan()).nonzero().flatten().tolist():
        found.append(Message("Rows {rows} repeat earlier rows and were left out.", tuple(copies)))
    conflicts = find_repeats(X, y, None).conflict.nonzero().flatten().tolist()
    if conflicts and design.noise is None:
        text = "Rows {rows} repeat earlier inputs with another output, which is treated as noise."
        found.append(Message(text, tuple(conflicts)))
    found = [note.renumbered(model._table_rows) for note in found]
    ignored = (model._member(model._scaling.x_scale, index, 2)[0] == IGNORED_SCALE).tolist()
    if any(ignored):
        constant = [name for name, flag in zip(names, ignored, strict=True) if flag]
        found.append(Message("Constant inputs are ignored: {columns}.", columns=tuple(constant)))
    trend, categories = trend_in_use(terms, d), model._categories
    ignored = [flag or k in categories for k, flag in enumerate(ignored)]
    if trend != asked and asked != "auto" and len(categories) < d:
        found.append(
            Message(f"Too few rows ({int(rows.sum())}) for a {asked} trend, so it is {trend}.")
        )
    used = terms[: count_terms(trend, d)].tolist()
    labels = [("1", False), *zip(names, ignored, strict=True)]
    if trend == "quadratic":
        pairs = ((i, j) for i in range(d) for j in range(i, d))
        labels += [(f"{names[i]}*{names[j]}", ignored[i] or ignored[j]) for i, j in pairs]
    if dropped := [
        name for (name, said), on in zip(labels, used, strict=False) if not (on or said)
    ]:
        found.append(
            Message("Redundant trend terms were dropped: {columns}.", columns=tuple(dropped))
        )
    floor = model._member(solution.of_lead(system.floor), index, 0)
    if floor > model._member(design.nugget_floor, index, 0):
        found.append(raised_nugget(floor))
    report = model._reports[index]
    if model.config.optimizer == "gradient" and model.config.noise == "none":
        found += _missed(model, index)
    return found + [as_message(note) for note in (report.notes if report else ())]


def _missed(model: PenalizedGP, index: int) -> list[Message]:
    """Say if a fit that was to interpolate does not."""
    solution = model._solved()
    miss = model._member(solution.of_lead(solution.system.misses, 1), index, 1).max()
    exact = not model._member(model._fit_parameters().has_nugget, index, 0)
    if not (model._reports[index] and exact and miss > CLEAR_MISS):
        return []
    text = f"The mean misses the data by up to {miss:.2g} standard deviations of y, although "
    if model.config.noise == "none":
        return [
            Message(
                text
                + "noise='none'. Allow noise='auto' if the output is noisy, or weaken the penalty."
            )
        ]
    return [Message(text + "no noise was estimated. Weaken the penalty.")]


def _flags(model: PenalizedGP, index: int) -> list[Message]:
    """Signs of a poor fit."""
    system, found = (solution := model._solved()).system, []
    theta = model._member(model.theta, index, 1)
    rows = model._member(model._design().rows, index, 1) > 0
    points = system.points()
    correlations = system.correlation(points, points, system.interaction)
    correlations = model._member(solution.of_lead(correlations, 2), index, 2)[rows][:, rows]
    if len(correlations) > 1 and correlations.fill_diagonal_(0).amax(-1).median() < _ISOLATED:
        found.append(
            Message(
                "The correlation matrix is near the identity, so away from the data the prediction "
                "is only the trend. More runs or fewer inputs would help."
            )
        )
    high = model.config.theta_bounds[1]
    pairs = zip(model._theta_labels, theta.tolist(), strict=True)
    if pressed := [name for name, value in pairs if value >= high * (1 - 1e-9)]:
        text = "Theta is on its upper bound for {columns}: the output looks rough."
        found.append(Message(text, columns=tuple(pressed)))
    if model.config.optimizer == "pattern" or model.config.noise != "none":
        # Common in sweeps over the penalty, so it is no warning.
        found += _missed(model, index)
    report = model._reports[index]
    if report and not report.converged:
        text = "The optimiser stopped before converging. Raise Config(max_iterations=...)."
        found.append(Message(text))
    return found


def heading(model: PenalizedGP) -> list[str]:
    """The summary's first lines."""
    config, (n, d) = model.config, model.train_inputs[0].shape[-2:]
    warps = "" if config.warp == "none" else f"warp {config.warp}, "
    return [
        f"Theta-regularized Kriging: {n} row{'s' * (n > 1)}, {d} input{'s' * (d > 1)}",
        f"{config.trend} trend, {config.kernel} kernel, {warps}{config.likelihood.upper()}, "
        f"{config.objective} objective",
    ]


def summarize(model: PenalizedGP, wording: Wording) -> str:
    """The text of ``TRKModel.summary``, output by output."""
    lines, left_out = heading(model), model.leave_one_out()
    errors, weak = (
        model._columns.given(left_out.mean) - model.train_targets,
        no_skill(model, left_out),
    )
    for index in range(len(model._options)):
        member, output = divmod(index, model.num_outputs)
        title = model.output_labels[output] + (f", batch {member}" if model.batch_shape else "")
        if hasattr(model, "outcome_transform"):
            title += f", in the units of {type(model.outcome_transform).__name__}"
        rmse = float(model._member(errors, index, 1).square().nanmean().sqrt())
        lines += ["", f"Output {title}", *(f"  {line}" for line in _describe(model, index, rmse))]
        skill = weak[index] if model._reports[index] else []
        said = dict.fromkeys([*_notes(model, index), *_flags(model, index), *skill])
        lines += [f"  warning: {note.worded(wording)}" for note in said]
    return "\n".join(lines)


def _describe(model: PenalizedGP, index: int, leave_one_out_rmse: float) -> list[str]:
    penalty, report = model._penalties()[index], model._reports[index]
    tuning = report.tuning if report else None
    chosen = "none" if penalty is None else str(penalty)
    error = f"{leave_one_out_rmse:.4g} (leave-one-out at this theta)"
    if math.isnan(leave_one_out_rmse):
        error = "needs more rows"
    if not isinstance(penalty, Penalty | None):
        chosen = f"{penalty!r}, not tuned yet"
    elif tuning is not None:
        candidates, folds = tuning.scores.shape
        chosen += (
            "" if isinstance(tuning, ShapeResult) else f", chosen from {candidates} candidates"
        )
        unit = f" of {tuning.held_out}" if isinstance(tuning, ShapeResult) else ""
        if not (report and report.shared):
            error = f"{tuning.rmse:.4g} ({folds} folds{unit}, theta fitted in each)"
    sigma2, nugget, scale = (
        float(model._member(part, index, 0))
        for part in (model.sigma2, model.nugget, model.variance_scale)
    )
    solution = model._solved()
    floor = float(model._member(solution.of_lead(solution.system.floor), index, 0))
    deviation = float(model._member(model.likelihood.noise_covar.new_noise, index, 1).sqrt())
    noise = "none" if nugget < 1.01 * floor else f"estimated, standard deviation {deviation:.3g}"
    average = solution.average
    if average is not None and model._known_noise is None:
        deviation = float(
            model._member(
                solution.noise_at(solution.state.design.x) * model.output_scale.square(), index, 1
            )
            .mean()
            .sqrt()
        )
        if model._member(
            (average.shapes.weights * average.shapes.parameters.has_nugget).sum(-1), index, 0
        ):
            noise = f"estimated, standard deviation {deviation:.3g}"
    if model._known_noise is not None:
        noise = f"known, standard deviation {deviation:.3g}"
    names = model._theta_labels
    width = max(map(len, names))
    thetas = zip(names, model._member(model.theta, index, 1).tolist(), strict=True)
    lost = int(model._member(model.train_targets, index, 1).isnan().sum())
    lost += len(model._failures.rows) if model._failures else 0
    return [
        *[f"missing   in {lost} run{'s' * (lost > 1)}, left out"] * bool(lost),
        *([] if average is None else shape_words.describe(model, average, index)),
        f"penalty   {chosen}",
        f"CV RMSE   {error}",
        f"noise     {noise} (nugget {nugget:.2g})",
        f"sigma^2   {sigma2:.4g}" + (f" (calibrated by a factor of {scale:.3g})" * (scale != 1)),
        "theta",
        *(f"  {name:<{width}}  {value:.3g}" for name, value in thetas),
    ]
