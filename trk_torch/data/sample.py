"""One output's training data, checked for repeated rows."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import Design, Scaling, count_terms
from trk_torch.core.levels import Levels
from trk_torch.core.memory import member_bytes, require_memory
from trk_torch.data.layout import Groups, find_groups, numbered
from trk_torch.data.messages import DataError, Message
from trk_torch.data.repeats import Repeats, find_repeats
from trk_torch.data.training import TrainingData


def check_size(data: TrainingData, config: Config) -> None:
    """Refuse data whose exact GPs would not fit in memory."""
    X, models = data.X, data.Y[..., 0, :].numel()
    if config.outputs != "separate" and data.Y_var is None and not data.Y.isnan().any():
        models //= data.Y.shape[-1]
    (n, d), levels = X.shape[-2:], sum(map(len, (data.categories or {}).values()))
    needed = (
        member_bytes(n, d + 2 * levels, count_terms(config.trend, d)) + (models - 1) * 32.0 * n * n
    )
    require_memory(
        needed,
        X.device,
        f"An exact Gaussian process on {n:,} rows of {d:,} inputs",
        "Use a subset of the rows, a simpler trend, or a sparse model such as BoTorch's "
        "SingleTaskVariationalGP.",
    )


def check_conflicts(repeats: Repeats, y_var: Tensor | None, config: Config) -> None:
    """Refuse to interpolate two outputs at one input."""
    if (y_var is not None or config.noise == "none") and repeats.conflict.any():
        places = repeats.conflict.nonzero().tolist()
        pairs = sorted({(int(repeats.site[tuple(place)]), place[-1]) for place in places})
        cause = "noise='none'" if y_var is None else "a noise variance of 0"
        remedy = (
            "allow noise with {option} and no zero variances"
            if y_var is None
            else "give them their variance"
        )
        template = (
            f"Rows {{rows}} have the same X and different y, which {cause} cannot fit. Average "
            f"them, or {remedy}."
        )
        raise DataError(Message(template, sum(pairs, ()), option=("noise", "auto"), paired=True))


def without_zero_noise(y_var: Tensor | None, config: Config) -> tuple[Tensor | None, Config]:
    """Known variances that are all zero mean the same as noise="none"."""
    if y_var is not None and not y_var.any():
        return None, replace(config, noise="none")
    return y_var, config


class Sample(NamedTuple):
    """The data of one output.

    Attributes:
        X: ``n x d`` inputs.
        y: ``n`` outputs.
        y_var: ``n`` known noise variances, or None.
        repeats: Which rows repeat others.
        config: The options, with the noise mode that the data calls for.
        groups: ``n`` numbers, on the CPU, of the groups that the user gave, or None.
        levels: Those of the inputs that are categories, or None.
        table_rows: Its rows' numbers in the user's table, if others there lack this output.
        table_size: The rows of that table.
        outputs: ``n x m`` outputs in [0, 1] that share a shape, or None. See ``Design``.
    """

    X: Tensor
    y: Tensor
    y_var: Tensor | None
    repeats: Repeats
    config: Config
    groups: Tensor | None = None
    levels: Levels | None = None
    table_rows: list[int] | None = None
    table_size: int = 0
    outputs: Tensor | None = None

    @classmethod
    def of(
        cls,
        X: Tensor,
        y: Tensor,
        y_var: Tensor | None,
        config: Config,
        groups: Tensor | None = None,
        levels: Levels | None = None,
    ) -> Self:
        repeats = find_repeats(X, y, y_var)
        check_conflicts(repeats, y_var, config)
        if repeats.conflict.any():
            config = replace(config, noise="estimate")
        return cls(X, y, y_var, repeats, config, groups, levels)

    def to(self, device: torch.device) -> Self:
        """All but the groups, which stay on the CPU."""
        return self._replace(
            X=self.X.to(device),
            y=self.y.to(device),
            y_var=None if self.y_var is None else self.y_var.to(device),
            outputs=None if self.outputs is None else self.outputs.to(device),
            repeats=Repeats(*(part.to(device) for part in self.repeats)),
            levels=self.levels and self.levels.to(device),
        )

    @property
    def numbers(self) -> Tensor:
        """X with zeros in place of its categories, which have no distances or order."""
        return self.X if self.levels is None else self.levels.numbers(self.X)

    @property
    def spreads(self) -> Tensor | None:
        """The ``m x 1 x 1`` standard deviations of the shared outputs."""
        return None if self.outputs is None else self.outputs.std(0)[:, None, None]

    def own_order(self) -> Tensor:
        """The rows but for copies, from the centre outwards, in whatever order they came."""
        kept = (~self.repeats.copy).nonzero().squeeze(-1)
        X, y = self.numbers[kept], self.y[kept]
        x = Scaling.of(X, y, torch.ones_like(y)).inputs(X)
        X = X if self.levels is None else self.levels.coded(self.X[kept], X)
        # Symmetric designs have equal radii, which rounding must not tell apart.
        keys = (y, *X.T.flip(0), x.square().sum(-1).round(decimals=6))
        return kept[np.lexsort([key.cpu().numpy() for key in keys]).tolist()]

    def select(self, rows: Tensor) -> Self:
        """The sample of some rows."""
        y_var = None if self.y_var is None else self.y_var[rows]
        groups = None if self.groups is None else self.groups[rows.cpu()]
        sample = self.of(self.X[rows], self.y[rows], y_var, self.config, groups, self.levels)
        return sample if self.outputs is None else sample._replace(outputs=self.outputs[rows])

    def grouped(self, least: int) -> Groups:
        """The user's groups, or those that the rows show. See ``data.layout``."""
        if self.groups is not None:
            return Groups(numbered(self.groups.numpy()), "groups")
        categories = [] if self.levels is None else self.levels.column.unique().tolist()
        return find_groups(self.X.cpu().numpy(), self.repeats.site.cpu().numpy(), least, categories)

    def design(self, index: Tensor, rows: Tensor, scaling: Scaling, trend: str | Tensor) -> Design:
        """``Design.of`` for ``F x k`` row numbers and masks."""
        y_var = None if self.y_var is None else self.y_var[index]
        design = Design.of(self.X[index], self.y[index], y_var, rows, scaling, trend)
        return (
            design
            if self.outputs is None
            else design._replace(outputs=self.outputs[index] * rows.unsqueeze(-1))
        )

    def is_like(self, other: "Sample") -> bool:
        """Whether the two have the same options, inputs and folds, and so can share a batch."""
        if (self.config, self.table_rows, self.y_var is None) != (
            other.config,
            other.table_rows,
            other.y_var is None,
        ):
            return False
        return self.X.equal(other.X) and self.repeats.copy.equal(other.repeats.copy)

    def designs(self, index: Tensor, rows: Tensor) -> tuple[Design, Scaling]:
        """``F`` designs from ``F x k`` row numbers and masks, each standardised by itself."""
        scaling = Scaling.of(self.X[index], self.y[index], rows, self.levels)
        design = self.design(index, rows, scaling, self.config.trend)
        plain = self.config.is_plain and self.levels is None
        return design if plain else design.shapeable(self.config.trend), scaling

    def whole(self) -> Design:
        """A batch of one design: every row that is not a copy."""
        index = (~self.repeats.copy).nonzero().T
        return self.designs(index, torch.ones_like(index, dtype=self.X.dtype))[0]
