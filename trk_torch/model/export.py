"""Taking a model's solution out of GPyTorch."""

import torch
from botorch.models.transforms import Log, Normalize, Standardize

from trk_torch.core.design import Scaling
from trk_torch.core.levels import Levels
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.surrogate.module import Parts, Surrogate


def to_module(model: PenalizedGP) -> Surrogate:
    """The model's predictions as a module. Its transforms are folded into the scaling."""
    if model.batch_shape:
        raise ValueError("A batch of models cannot be exported. Fit one to a single data set.")
    inputs, outcome = (
        getattr(model, name, None) for name in ("input_transform", "outcome_transform")
    )
    for transform, known in ((inputs, [Normalize]), (outcome, [Standardize, Log])):
        if transform is not None and (
            type(transform) not in known or getattr(transform, "reverse", False)
        ):
            raise ValueError(
                f"A model with a {type(transform).__name__} transform cannot be exported. Use "
                "Normalize, Standardize or Log, or transform the data beforehand."
            )
    solution = model._solved()
    (x_mean, x_scale, y_mean, y_scale, levels), logged = solution.scaling, False
    if inputs is not None and inputs.transform_on_train:
        columns = getattr(inputs, "indices", slice(None))
        x_mean, x_scale = x_mean.clone(), x_scale.clone()
        x_mean[..., columns] = inputs.offset + inputs.coefficient * x_mean[..., columns]
        x_scale[..., columns] *= inputs.coefficient
        if levels is not None:
            given = inputs.untransform(levels.membership * levels.value.unsqueeze(-1))
            levels = Levels.of(levels.column, (given * levels.membership).sum(-1), model._width)
    if isinstance(outcome, Standardize):
        shift, stretch = (part.reshape(y_mean.shape) for part in (outcome.means, outcome.stdvs))
        y_mean, y_scale = shift + stretch * y_mean, stretch * y_scale
    elif outcome is not None:
        if outcome._outputs is not None:
            raise ValueError(
                "A Log of some outputs cannot be exported. Export each output's model."
            )
        logged = True
    average = solution.average
    weights, blind_spots = (
        (None, None) if average is None else (average.shapes.weights, average.blind_spots)
    )
    with torch.inference_mode(False), torch.no_grad():
        scaling = Scaling(x_mean, x_scale, y_mean, y_scale, levels)
        return Surrogate(
            Parts(solution.system, scaling, weights, blind_spots, logged), model.levels
        ).eval()
