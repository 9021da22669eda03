"""Pictures of a model. Each function draws on ``ax``, or a new figure, and returns the axes.

None of them calls ``show``. Where a model has several outputs, ``output`` picks one.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch

from trk_torch.analysis.columns import input_box, input_levels, position, single_output
from trk_torch.analysis.sensitivity import SobolIndices, sobol_indices
from trk_torch.core.config import check_choice
from trk_torch.core.penalties import ElasticNet
from trk_torch.data.categories import coded, level_values
from trk_torch.data.checks import as_tensor
from trk_torch.model.overview import is_wide, ranked_errors
from trk_torch.model.trk_model import TRKModel
from trk_torch.tuning.evidence import ShapeResult
from trk_torch.tuning.validation import GSCVResult

try:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('Plots need matplotlib: pip install "trk_torch[plot]"') from error

Key = int | str
_MOST_BARS = 15


def slice_1d(
    model: TRKModel,
    input: Key = 0,
    *,
    at: Any = None,
    bounds: Any = None,
    level: float = 0.95,
    output: Key | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean and its band along one input, with the others ``at`` a point or their medians.

    A category gets a bar for each level, and is otherwise held at its commonest.
    """
    model, names = single_output(model, output), model.input_labels
    column = position("input", input, names)
    (steps,), points = _grid(model, [column], 200, at, bounds)
    prediction, ax = model.predict(points), _axes(ax)
    (lower, upper), band = prediction.interval(level), f"{level:.0%} interval"
    if names[column] in model.levels:
        ax.vlines(_places(model, column, steps), lower, upper, alpha=0.25, linewidth=10, label=band)
        ax.plot(_places(model, column, steps), prediction.mean, "o", label="mean")
    else:
        ax.fill_between(steps, lower, upper, alpha=0.25, label=band)
        ax.plot(steps, prediction.mean, label="mean")
    if len(names) == 1:
        runs = _places(model, 0, model.original_inputs.cpu()[:, 0])
        ax.plot(runs, _observed(model), "k.", label="runs")
    _label(ax.xaxis, model, column)
    ax.set(ylabel=_text(model.output_labels[0]))
    ax.legend()
    return ax


def surface_2d(
    model: TRKModel,
    inputs: tuple[Key, Key] = (0, 1),
    *,
    show: Literal["mean", "std"] = "mean",
    at: Any = None,
    bounds: Any = None,
    output: Key | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean or the standard deviation over two inputs, with the runs projected onto it."""
    check_choice("show", show, ("mean", "std"))
    model, names = single_output(model, output), model.input_labels
    columns = [position("inputs", key, names) for key in inputs]
    if len(set(columns)) != 2:
        raise ValueError(f"inputs={inputs!r} is not usable. Pass two different inputs.")
    steps, points = _grid(model, columns, 80, at, bounds)
    values, ax = getattr(model.predict(points), show).reshape(len(steps[1]), -1), _axes(ax)
    colours, X = "viridis" if show == "mean" else "magma", model.original_inputs.cpu()
    across, up = (_places(model, *each) for each in zip(columns, steps, strict=True))
    filled: Any
    if any(names[column] in model.levels for column in columns):
        filled = ax.pcolormesh(across, up, values, cmap=colours, shading="nearest")
    else:
        filled = ax.contourf(across, up, values, 20, cmap=colours)
    ax.figure.colorbar(filled, ax=ax, label=_text(f"{show} of {model.output_labels[0]}"))
    runs = (_places(model, column, X[:, column]) for column in columns)
    ax.plot(*runs, "o", c="w", mec="k", ms=4, scalex=False, scaley=False)
    for axis, column in zip((ax.xaxis, ax.yaxis), columns, strict=True):
        _label(axis, model, column)
    return ax


def gscv_curve(
    source: TRKModel | GSCVResult, *, output: Key | None = None, ax: Axes | None = None
) -> Axes:
    """Cross-validated error with standard errors; an elastic net's at its chosen l1_ratio."""
    result, ax = _tuning(source, output), _axes(ax)
    kept, places = _path(result, ax)
    means, errors = result.scores.mean(1)[kept].numpy(), result.standard_errors[kept].numpy()
    # A logarithmic axis has no room for a bar that reaches zero.
    bars = (np.minimum(errors, 0.9 * means), errors)
    ax.errorbar(places, means, bars, fmt="o-" if ax.get_xscale() == "log" else "o", ms=4, capsize=2)
    best = kept.index(result.best_index)
    chosen = result.shapes[best] if isinstance(result, ShapeResult) else result.best
    ax.plot(places[best], means[best], "r*", ms=14, zorder=3, label=f"chosen: {chosen}")
    ax.set(ylabel="cross-validated MSE", yscale="log" if (means > 0).all() else "linear")
    ax.legend()
    return ax


def gscv_heatmap(
    source: TRKModel | GSCVResult, *, output: Key | None = None, ax: Axes | None = None
) -> Axes:
    """An elastic net's cross-validated error over its coefficient and l1_ratio."""
    result = _tuning(source, output)
    nets = [candidate for candidate in result.candidates if isinstance(candidate, ElasticNet)]
    if not nets:
        raise ValueError("The heat map needs an elastic-net search. Use gscv_curve for this one.")
    exponents = np.log10(list(dict.fromkeys(net.coefficient for net in nets)))
    means = result.scores.mean(1).view(len(exponents), -1).numpy()
    ratios = np.array([net.l1_ratio for net in nets[: means.shape[1]]])
    order, ax = ratios.argsort(), _axes(ax)
    norm = LogNorm() if (means > 0).all() else None
    mesh = ax.pcolormesh(exponents, ratios[order], means.T[order], norm=norm, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="cross-validated MSE")
    best = nets[result.best_index]
    ax.plot(np.log10(best.coefficient), best.l1_ratio, "r*", ms=14, clip_on=False)
    ax.set(xlabel="log10 coefficient", ylabel="l1_ratio")
    return ax


def theta_path(
    source: TRKModel | GSCVResult, *, output: Key | None = None, ax: Axes | None = None
) -> Axes:
    """Each input's theta along the penalty path: the geometric mean over the folds."""
    result, ax = _tuning(source, output), _axes(ax)
    kept, places = _path(result, ax)
    theta = result.theta[kept].log().mean(1).exp().numpy()
    numbered = [f"x{k + 1}" for k in range(theta.shape[1])]
    names = source.input_labels if isinstance(source, TRKModel) else numbered
    lines = ax.plot(places, theta, ".-")
    ax.axvline(places[kept.index(result.best_index)], color="k", linestyle=":")
    ax.set(ylabel="theta", yscale="log")
    if len(names) <= 10:  # The colours repeat after ten.
        # Older versions of matplotlib leave out a label that starts with an underscore.
        legend = ax.legend(lines, ["input"] * len(names), ncols=2, fontsize="small")
        for text, name in zip(legend.texts, names, strict=True):
            text.set_text(_text(name))
    return ax


def leave_one_out(model: TRKModel, *, output: Key | None = None, ax: Axes | None = None) -> Axes:
    """Leave-one-out predictions, with 95% intervals, against the actual values."""
    model, ax = single_output(model, output), _axes(ax)
    left_out, actual = model.leave_one_out(), model.train_targets.detach().cpu()
    mean, reach = left_out.mean.cpu(), (left_out.interval()[1] - left_out.mean).cpu()
    ax.errorbar(actual, mean, reach, fmt="o", ms=3, elinewidth=0.7)
    ax.axline((float(actual.nanmean()),) * 2, slope=1, color="k", linewidth=0.8)
    name = _text(model.output_labels[0]) + " (transformed)" * hasattr(model, "outcome_transform")
    ax.set(xlabel=f"actual {name}", ylabel="leave-one-out prediction")
    return ax


def convergence(model: TRKModel, *, output: Key | None = None, ax: Axes | None = None) -> Axes:
    """The objective after each step of the optimiser."""
    history = single_output(model, output).history
    if history is None:
        raise ValueError("model has no history. Fit it with trk_torch.fit or fit_gpytorch_mll.")
    ax = _axes(ax)
    ax.plot(history, ".-")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="objective")
    return ax


def sensitivity(
    source: TRKModel | SobolIndices, *, output: Key | None = None, ax: Axes | None = None
) -> Axes:
    """First-order and total Sobol' indices of the most important inputs."""
    indices = sobol_indices(source, output=output) if isinstance(source, TRKModel) else source
    names, ax = sorted(indices.total, key=indices.total.__getitem__)[-_MOST_BARS:], _axes(ax)
    places = np.arange(len(names))
    ax.barh(places + 0.2, [indices.total[name] for name in names], 0.4, label="total")
    ax.barh(places - 0.2, [indices.first_order[name] for name in names], 0.4, label="first order")
    ax.set_yticks(places, [_text(name) for name in names])
    ax.set_xlabel("share of the variance")
    ax.legend(loc="lower right")
    return ax


def report(model: TRKModel) -> Figure:
    """The diagnostics on one sheet, with two rows for each output, or for many, two in all."""
    if is_wide(model):
        return _overview(model)
    figure = Figure(figsize=(15, 8 * model.num_outputs), layout="constrained")
    parts = figure.subfigures(model.num_outputs, squeeze=False)[:, 0]
    for index, part in enumerate(parts):
        single = single_output(model, index)
        indices, box = sobol_indices(single), input_box(single)
        ranked = sorted(indices.total, key=indices.total.__getitem__, reverse=True)
        widths = dict(zip(single.input_labels, (box[1] - box[0]).tolist(), strict=True))
        varying = [name for name in ranked if widths[name] > 0]
        axes = list(part.subplots(2, 3).flat)
        leave_one_out(single, ax=axes.pop(0))
        sensitivity(indices, ax=axes.pop(0))
        if single.tuning is not None:
            gscv_curve(single, ax=axes.pop(0))
        elif single.history is not None:
            convergence(single, ax=axes.pop(0))
        slice_1d(single, (varying or ranked)[0], ax=axes.pop(0))
        if len(varying) > 1:
            surface_2d(single, (varying[0], varying[1]), ax=axes.pop(0))
            surface_2d(single, (varying[0], varying[1]), show="std", ax=axes.pop(0))
        for unused in axes:
            unused.remove()
        part.suptitle(_text(f"{single.output_labels[0]}: penalty {single.penalty}"))
    return figure


def _overview(model: TRKModel) -> Figure:
    """Every output's error and the worst outputs, then a close look at the worst and the median."""
    figure, errors, names = (
        Figure(figsize=(15, 8), layout="constrained"),
        ranked_errors(model),
        model.output_labels,
    )
    (every, bars), *columns = figure.subplots(2, 3).T
    label, ranked = "cross-validated RMSE / standard deviation", list(errors) or [0]
    every.plot([k + 1 for k in errors], list(errors.values()), ".")
    every.set(xlabel="output number", ylabel=label)
    worst = list(errors)[:_MOST_BARS][::-1]
    bars.barh(
        range(len(worst)), [errors[k] for k in worst], tick_label=[_text(names[k]) for k in worst]
    )
    bars.set(xlabel=label, title="worst outputs")
    for (upper, lower), title, index in zip(
        columns, ("worst", "median"), (ranked[0], ranked[len(ranked) // 2]), strict=True
    ):
        single = single_output(model, index)
        leave_one_out(single, ax=upper).set_title(_text(f"{title}: {names[index]}"))
        sensitivity(single, ax=lower)
    figure.suptitle(f"{len(names)} outputs")
    return figure


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # It chooses a backend, which a caller's axes do not need.

        _, ax = pyplot.subplots(layout="constrained")
    return ax


def _text(name: str) -> str:
    """A name that matplotlib will not read as mathematics."""
    return name.replace("$", r"\$")


def _places(model: TRKModel, column: int, values: Any) -> Any:
    """Where an input's values go on an axis. Levels are one apart."""
    levels = model.levels.get(model.input_labels[column])
    return values if levels is None else np.searchsorted(level_values(levels), values)


def _label(axis: Axis, model: TRKModel, column: int) -> None:
    name = model.input_labels[column]
    axis.set_label_text(_text(name))
    if levels := model.levels.get(name):
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if axis is axis.axes.xaxis else {}
        axis.set_ticks(range(len(levels)), [_text(str(level)) for level in levels], **slant)


def _observed(model: TRKModel) -> Any:
    y = model.train_targets.detach().unsqueeze(-1)
    if hasattr(model, "outcome_transform"):
        y, _ = model.outcome_transform.untransform(y)
    return y[:, 0].cpu()


def _grid(
    model: TRKModel, columns: Sequence[int], size: int, at: Any, bounds: Any
) -> tuple[Any, Any]:
    """Steps along some inputs, and the points of their grid with the other inputs held."""
    X, box = model.original_inputs.cpu(), input_box(model, bounds).cpu().numpy()
    names, levels, centre = model.input_labels, input_levels(model, bounds), X.median(0).values
    centre[list(levels)] = X.mode(0).values[list(levels)]
    if at is not None:
        categories = {k: model.levels[names[k]] for k in levels}
        point = at if isinstance(at, torch.Tensor) else coded([at], categories, names)[0]
        centre = as_tensor("at", point, torch.device("cpu"))
    if centre.shape != X.shape[-1:]:
        raise ValueError(f"at has shape {tuple(centre.shape)}. Pass {X.shape[-1]} numbers.")
    steps = [
        np.array(levels[k]) if k in levels else np.linspace(box[0, k], box[1, k], size)
        for k in columns
    ]
    points = np.tile(centre.numpy(), (math.prod(map(len, steps)), 1))
    points[:, columns] = np.stack(np.meshgrid(*steps), -1).reshape(len(points), -1)
    return steps, points


def _tuning(source: TRKModel | GSCVResult, output: Key | None) -> GSCVResult:
    result = single_output(source, output).tuning if isinstance(source, TRKModel) else source
    if result is None:
        raise ValueError(
            "The model's penalty was not tuned. Fit it with penalty='ridge' or a GSCV."
        )
    return result


def _path(result: GSCVResult, ax: Axes) -> tuple[list[int], list[float]]:
    """Which candidates to draw and where, with the horizontal axis set up for them."""
    if None in result.candidates or isinstance(result, ShapeResult):  # No one family, so no path.
        names = result.shapes if isinstance(result, ShapeResult) else map(str, result.candidates)
        places = list(range(len(result.candidates)))
        ax.set_xticks(places, names, rotation=30, ha="right")
        return places, list(map(float, places))
    ratio = getattr(result.best, "l1_ratio", None)
    path = {
        index: candidate.coefficient
        for index, candidate in enumerate(result.candidates)
        if candidate is not None and getattr(candidate, "l1_ratio", None) == ratio
    }
    ax.set(xlabel="coefficient", xscale="log")
    return list(path), list(path.values())
