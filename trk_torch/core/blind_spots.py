"""Second-order effects that a design cannot show, however well a model fits it.

The product x_i x_j is hidden if, on the design, it is a linear function of x_i, x_j and the mean
square of the three-level inputs. So are the square of an input with two levels, with or without a
centre point, and every interaction when inputs move one at a time. What is left of it after that
linear function is zero at every run, so any multiple could be added to the output unnoticed. No
held-out error measures that multiple, and it gets a prior instead: together, the hidden effects
may be about as large as the output's spread.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The mean square, on inputs that span [-1, 1], below which a product's remainder is nothing.
_NOTHING = 1e-10


class BlindSpots(NamedTuple):
    """``r`` products that are hidden in some member of ``batch``.

    Attributes:
        centre: ``batch x 1 x d`` middle of the inputs' ranges.
        reach: ``batch x 1 x d`` half their widths.
        pairs: ``2 x r`` inputs of each product.
        shares: ``batch x d x 1`` weights of the mean square.
        linear: ``batch x r x 4`` coefficients of the linear function that stands in for it.
        size: ``batch x 1 x r`` prior deviation of its multiple; zero where it is not hidden.
    """

    centre: Tensor
    reach: Tensor
    pairs: Tensor
    shares: Tensor
    linear: Tensor
    size: Tensor

    def effects(self, x: Tensor) -> Tensor:
        """The ``batch x k x r`` hidden effects at ``batch x k x d`` points, each of unit prior."""
        product, basis = _terms((x - self.centre) / self.reach, self.pairs, self.shares)
        return self.size * (product - (basis * self.linear.unsqueeze(-3)).sum(-1))


def _terms(u: Tensor, pairs: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The ``batch x k x r`` products, and the four terms that may stand in for each."""
    first, second = (u.index_select(-1, inputs) for inputs in pairs)
    terms = torch.broadcast_tensors(u.new_ones(()), first, second, u.square() @ shares)
    return first * second, torch.stack(terms, -1)


def find_blind_spots(x: Tensor) -> BlindSpots | None:
    """Those of ``batch x n x d`` inputs, or None if there are none."""
    x, n = x.detach(), x.shape[-2]
    distinct = 1 + (x.sort(-2).values.diff(dim=-2) > 0).sum(-2)
    # Only inputs that repeat their values can line up in this way.
    inputs = ((distinct > 1) & (distinct < n)).reshape(-1, x.shape[-1]).any(0).nonzero().flatten()
    if not len(inputs):
        return None
    low, high = x.aminmax(dim=-2, keepdim=True)
    centre, reach = (low + high) / 2, torch.where(high > low, (high - low) / 2, torch.inf)
    pairs = inputs[torch.triu_indices(len(inputs), len(inputs), device=x.device)]
    threes = (distinct == 3).to(x).unsqueeze(-1)
    shares = threes * (threes.sum(-2, keepdim=True) > 1) / x.shape[-1]
    product, basis = _terms((x - centre) / reach, pairs, shares)
    product, basis = product.mT.unsqueeze(-1), basis.transpose(-3, -2)
    linear = torch.linalg.pinv(basis.mT @ basis, rtol=_NOTHING, hermitian=True) @ (
        basis.mT @ product
    )
    varying = distinct > 1
    hidden = (product - basis @ linear).square().mean((-2, -1)) < _NOTHING
    hidden &= varying[..., pairs[0]] & varying[..., pairs[1]]
    kept = hidden.reshape(-1, hidden.shape[-1]).any(0).nonzero().flatten()
    if not len(kept):
        return None
    size = (2 * hidden.to(x) / varying.sum(-1, keepdim=True).clamp_min(1)).sqrt()
    return BlindSpots(
        centre, reach, pairs[:, kept], shares, linear[..., kept, :, 0], size[..., None, kept]
    )
