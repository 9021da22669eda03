"""Finding rows that repeat one another."""

from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.design import Scaling
from trk_torch.core.distances import squared_distances

# In standard deviations. Closer inputs have a correlation of 1 to within rounding.
_SAME_INPUT = 1e-7
_SAME_OUTPUT = 1e-5
# The degrees of freedom from which replicates measure the noise better than a fit does.
_ENOUGH_FREEDOM = 8


class Repeats(NamedTuple):
    """How each of ``batch x n`` rows relates to the rows before it.

    Attributes:
        site: The first row with the same inputs, which may be the row itself.
        copy: True if an earlier row has the same inputs and output. It adds nothing.
        conflict: True if an earlier row has the same inputs and another output.

    Rows with a known, positive noise variance are separate measurements: neither copies nor
    conflicts. Nor are there copies among rows that have a conflict: the output is noisy, so
    equal replicates, such as counts or ratings, are equal by chance.
    """

    site: Tensor
    copy: Tensor
    conflict: Tensor

    @property
    def measure_noise(self) -> bool:
        """Whether one data set's replicates differ, and are enough to measure its noise."""
        return (
            bool(self.conflict.any())
            and len(self.site) - len(self.site.unique()) >= _ENOUGH_FREEDOM
        )

    def variances(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each input that one data set repeats: a row, y's variance, and its freedom."""
        counts = torch.zeros_like(y).index_add(0, self.site, torch.ones_like(y))
        means = torch.zeros_like(y).index_add(0, self.site, y) / counts.clamp_min(1)
        squares = torch.zeros_like(y).index_add(0, self.site, (y - means[self.site]).square())
        rows = (counts > 1).nonzero().squeeze(-1)
        return rows, squares[rows] / (counts[rows] - 1), counts[rows] - 1


def find_repeats(X: Tensor, y: Tensor, y_var: Tensor | None) -> Repeats:
    """Compare the rows of ``batch x n x d`` X and ``batch x n`` y. One with a NaN repeats none."""
    X, y, present = X.detach(), y.detach(), ~y.isnan()
    x = Scaling.of(X, X[..., 0], torch.ones_like(X[..., 0])).inputs(X)
    together = squared_distances(x, x) <= _SAME_INPUT**2
    site = torch.arange(y.shape[-1], device=y.device).expand(y.shape).clone()
    copy, conflict = torch.zeros_like(present), torch.zeros_like(present)
    # Many outputs can share X, so only the rows that have a twin are compared for each.
    rows = (together.sum(-1) > 1).reshape(-1, y.shape[-1]).any(0).nonzero().flatten()
    if len(rows):
        unit, own, has = (
            Scaling.of(X, y, present.to(y)).y_scale[..., None],
            y[..., rows],
            present[..., rows],
        )
        together = together[..., rows, :][..., rows] & (has.unsqueeze(-1) == has.unsqueeze(-2))
        site[..., rows] = rows[together.to(torch.uint8).argmax(-1)]
        earlier = together.tril(-1) & has.unsqueeze(-1)
        if y_var is not None:
            exact = y_var[..., rows] == 0
            earlier &= exact.unsqueeze(-1) & exact.unsqueeze(-2)
        agree = (own.unsqueeze(-1) - own.unsqueeze(-2)).abs_() <= _SAME_OUTPUT * unit
        copy[..., rows] = (earlier & agree).any(-1)
        conflict[..., rows] = earlier.any(-1) & ~copy[..., rows]
    return Repeats(site, copy & ~conflict.any(-1, keepdim=True), conflict)
