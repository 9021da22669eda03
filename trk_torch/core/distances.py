"""Differences and squared distances between two sets of points, on any device.

torch's ``cdist`` is of no use here. By matrix products, its rounding error exceeds the nugget once
theta is large. Without them it is slow, above all on CUDA, and has no second derivative.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from trk_torch.core.tracing import is_recorded

# The differences to work on at a time. On a CPU they should stay in the cache.
_BLOCK_ENTRIES = {"cpu": 2**19}
_ACCELERATOR_BLOCK_ENTRIES = 2**23
# Adding this multiple of the largest coordinate rounds any to 21 bits of that one.
_ROUNDER = 2.0**32
# Up to this many inputs, a pass for each is quicker than matrix products.
_FEW_INPUTS = 4


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """``batch x n x k``, without a gradient."""
    if left.shape[-1] > _FEW_INPUTS:
        return _by_products(left, right)
    pairs = zip(left.unsqueeze(-2).unbind(-1), right.mT.contiguous().split(1, -2), strict=True)
    squares = torch.sub(*next(pairs)).square_()
    for own, other in pairs:
        squares.addcmul_(gaps := own - other, gaps)
    return squares


def _by_products(left: Tensor, right: Tensor) -> Tensor:
    """A zero may be off by 1e-22 of the points' squared lengths.

    Each coordinate is a head and a small tail. Heads have so few bits that their squared distances
    come out exact, and only what the tails add is rounded.
    """
    big = right.abs().amax((-2, -1), keepdim=True) * _ROUNDER
    near = _split(left, big)
    head, tail, square, rest, one = near
    other_head, other_tail, other_square, other_rest, other_one = (
        near if right is left else _split(right, big)
    )
    exact = (
        torch.cat([head, square, one], -1),
        torch.cat([-2 * other_head, other_one, other_square], -1),
    )
    small = (
        torch.cat([head, tail, rest, one], -1),
        torch.cat([-2 * other_tail, -2 * (other_head + other_tail), other_one, other_rest], -1),
    )
    squares = exact[0] @ exact[1].mT
    if not head.dim() == other_head.dim() == 3 or len(head) != len(other_head):
        return squares.add_(small[0] @ small[1].mT)
    return squares.baddbmm_(small[0], small[1].mT)


def _split(points: Tensor, big: Tensor) -> tuple[Tensor, ...]:
    """Heads, tails, the heads' squared lengths, the rest of the points', and ones."""
    head = (points + big).sub_(big)
    tail, square = points - head, (head * head).sum(-1, keepdim=True)
    return (
        head,
        tail,
        square,
        (head + points).mul_(tail).sum(-1, keepdim=True),
        torch.ones_like(square),
    )


def by_rows(left: Tensor, right: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """The ``batch x n x k`` values of a function of ``gaps_by_rows``."""
    parts = [function(gaps) for _, gaps in gaps_by_rows(left, right)]
    return torch.cat(parts, -2) if len(parts) > 1 else parts[0]


def gaps_by_rows(left: Tensor, right: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """The ``batch x d x j x k`` differences, for a few rows of ``left`` at a time."""
    left, right = left.mT.unsqueeze(-1), right.mT.contiguous().unsqueeze(-2)
    if is_recorded():
        yield slice(None), left - right
        return
    entries = max(left[..., :1, :].numel() * right.shape[-1], 1)
    size = max(1, _BLOCK_ENTRIES.get(left.device.type, _ACCELERATOR_BLOCK_ENTRIES) // entries)
    for first in range(0, max(1, left.shape[-2]), size):
        rows = slice(first, first + size)
        yield rows, left[..., rows, :].contiguous() - right
