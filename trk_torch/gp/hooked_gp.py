"""Keeping a model whole when torch, GPyTorch or BoTorch moves, loads or copies it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from trk_torch.gp.shapes import Shapes
from trk_torch.gp.solved_gp import SolvedGP


class HookedGP(SolvedGP):
    """The methods of the frameworks' base classes that have to know of our state."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move to another device, but stay in float64: acquisition functions call ``to(X)``."""
        device = fn(self.output_mean).device
        if device == self.output_mean.device:
            return self

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(device)

        if self._masks is not None:
            self._masks = move(self._masks[0]), move(self._masks[1])
        if self._original_train_inputs is not None:
            self._original_train_inputs = move(self._original_train_inputs)
        self.prediction_strategy = None
        return super()._apply(move)  # type: ignore[no-untyped-call]

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """A learned shape is part of the state: take on the state's, or drop the model's own."""
        config, levels = Shapes.config_in(state, prefix, self.config), self._levels
        if prefix + "output_mean" in state:
            levels = Shapes.levels_in(state, prefix, self._width)
        if config != self.config or levels is not self._levels:
            self._take_shape(config, self._width, levels)
        super()._load_from_state_dict(state, prefix, *rest)

    def _extract_targets_and_noise(self) -> tuple[Tensor, Tensor | None]:
        """With the next, BoTorch's hooks for carrying the data over to a loaded transform."""
        (Y, _), known = super()._extract_targets_and_noise(), self._known_noise
        return Y, None if known is None else self._columns.of(known)

    def _restore_targets_and_noise(self, Y: Tensor, Yvar: Tensor | None, strict: bool) -> None:
        if Yvar is not None:
            self.likelihood.noise_covar.known = self._columns.back(Yvar)
        super()._restore_targets_and_noise(Y, None, strict)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {**state, "prediction_strategy": None, "_features": None}

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if not mode:
            self._features = None
            self._solved()
        return self

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the data. Theta and the standardisation stay until the next fit."""
        shape = self.train_targets.shape
        if inputs is not None:
            self._features = None
            inputs = [part.double() for part in ([inputs] if torch.is_tensor(inputs) else inputs)]
        super().set_train_data(inputs, None if targets is None else targets.double(), strict)
        if not (self.held_sigma2.any() and self.train_targets.shape == shape):
            self._masks = None

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        return super().transform_inputs(X.double(), input_transform)
