"""The one-call fit."""

from collections.abc import Sequence
from typing import Any, Literal

from trk_torch.core.config import Config
from trk_torch.data.checks import Device
from trk_torch.data.training import data_with_gaps
from trk_torch.model.trk_model import TRKModel
from trk_torch.tuning.batch import PenaltyOption


def fit(
    X: Any,
    y: Any,
    *,
    y_var: Any = None,
    groups: Any = None,
    categorical: Sequence[int | str] | None = None,
    on_missing: Literal["raise", "omit"] = "raise",
    penalty: PenaltyOption | Sequence[PenaltyOption] = "auto",
    config: Config | None = None,
    device: Device = None,
    progress: bool | None = None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
) -> TRKModel:
    """Tune and fit a model. See ``Config.outputs`` for how several outputs are fitted.

    Args:
        X: ``n x d`` inputs: a tensor, an array, a list of rows or a data frame.
        y: ``n`` or ``n x m`` outputs.
        y_var: Known noise variances: one number, or one for each value of y.
        groups: A label for each row, such as its run. Folds keep a group together. Without it,
            the default fit finds sweeps and clusters by itself.
        categorical: Inputs, by name or number, whose values are levels without an order. A data
            frame's text columns are too, and in the default fit its bool and category columns.
        on_missing: "omit" fits each output on the rows in which it is not NaN. The model remembers
            the other runs, and ``suggest`` stays away from them.
        penalty: A fixed ``Lasso``, ``Ridge``, ``ElasticNet``, ``Pooling`` or
            ``JointlyRobust``; None for universal Kriging;
            or a way to tune one: a ``GSCV``, a family's name, or "auto", which is free
            to improve between releases. A list gives one for each output.
        config: The other options. By default ``Config.auto()``, which learns the model's shape,
            if the penalty is "auto", and otherwise ``Config()``.
        device: Where to work. By default, where X is.
        progress: Show a progress bar. By default, only on long work in a terminal or notebook.
        input_names: Names for the columns of X. By default, a data frame's own.
        output_names: Likewise for y.

    >>> X = [[x / 10] for x in range(11)]
    >>> model = fit(X, [x**3 for (x,) in X])
    >>> model.predict([[0.25]]).mean.round(4)
    array([0.0156])
    """
    if config is None:
        options = penalty if isinstance(penalty, list | tuple) else [penalty]
        config = (
            Config.auto() if all(isinstance(o, str) and o == "auto" for o in options) else Config()
        )
    data = data_with_gaps(
        X,
        y,
        y_var,
        device,
        on_missing,
        groups,
        input_names=input_names,
        output_names=output_names,
        categorical=categorical,
        config=config,
    )
    return TRKModel._fitted(data, penalty, config, progress)
