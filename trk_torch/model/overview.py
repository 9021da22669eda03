"""Describing a model of many outputs on one screen."""

import math
import statistics
import textwrap

from trk_torch.data.messages import Wording, listed
from trk_torch.model import shape_words, summary
from trk_torch.model.diagnosis import relative_errors
from trk_torch.model.penalized_gp import PenalizedGP

_FEW_OUTPUTS, _WORST, _MOST_LINES, _WIDTH = 4, 8, 5, 100


def is_wide(model: PenalizedGP) -> bool:
    """Whether the model has too many outputs to show each."""
    return model.num_outputs > _FEW_OUTPUTS and not model.batch_shape


def ranked_errors(model: PenalizedGP) -> dict[int, float]:
    """Each varying output's cross-validated RMSE over its standard deviation, from the worst."""
    errors = enumerate(relative_errors(model, model.leave_one_out()).tolist())
    return dict(
        sorted(((k, error) for k, error in errors if not math.isnan(error)), key=lambda e: -e[1])
    )


def overview(model: PenalizedGP, wording: Wording) -> str:
    """The summary of a model that ``is_wide``."""
    names, errors, shared = model.output_labels, ranked_errors(model), model._shares_shape
    how = "share one shape" if shared else "have a shape each"
    lines = [*summary.heading(model), "", f"{len(names)} outputs {how}"]
    if shared:
        lines += (f"  {line}" for line in _shared_shape(model))
    if constant := [name for k, name in enumerate(names) if k not in errors]:
        lines.append(f"  constant  {listed(constant, 5)}")
    lacking = model.train_targets.isnan().sum(-1) + (
        len(model._failures.rows) if model._failures else 0
    )
    if lacking.any():
        lines.append(
            f"  missing   {int(lacking.min())} to {int(lacking.max())} runs of each, left out"
        )
    if errors:
        best, median, worst = (f(errors.values()) for f in (min, statistics.median, max))
        method = "leave-one-out" if shared or not model._reports[0] else "cross-validated"
        width = max(len(names[k]) for k in list(errors)[:_WORST])
        lines += [
            "",
            f"Each output's {method} RMSE over its standard deviation",
            f"  best {best:.3g}, median {median:.3g}, worst {worst:.3g}",
            "Worst outputs",
            *(f"  {names[k]:<{width}}  {errors[k]:.3g}" for k in list(errors)[:_WORST]),
        ]
    notes = summary.notes(model)
    lines += (f"warning: {note.worded(wording)}" for note in notes[:_MOST_LINES])
    if len(notes) > _MOST_LINES:
        lines.append(
            f"warning: There are {len(notes) - _MOST_LINES} more, in the outputs' own summaries."
        )
    return "\n".join(lines)


def _shared_shape(model: PenalizedGP) -> list[str]:
    lines = []
    if (average := model._solved().average) is not None:
        lines = shape_words.shares(model, average, 0)
    pairs = sorted(zip(model.theta[0].tolist(), model._theta_labels, strict=True), reverse=True)
    thetas = listed([f"{name} {value:.2g}" for value, name in pairs], 2 * _WORST)
    wrapped = textwrap.wrap(
        thetas, _WIDTH - 2, initial_indent="theta     ", subsequent_indent=" " * 10
    )
    return [*lines, f"penalty   {model._penalties()[0] or 'none'}", *wrapped]
