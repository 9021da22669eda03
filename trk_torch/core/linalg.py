"""Triangular operations arranged for batches of small matrices."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

# Below this size one triangular solve beats a further split into matrix products.
_LEAF = 64
# CUDA factorises a batch at once only if its matrices have at most this many rows, and at most
# this many for each matrix in the batch.
_BATCHED_ROWS, _ROWS_PER_MATRIX = 256, 16


def solve_triangular(triangle: Tensor, right: Tensor, *, upper: bool = False) -> Tensor:
    """Solve against ``batch x n x k``, without copying ``triangle`` where it broadcasts."""
    if triangle.shape[:-2] == right.shape[:-2]:
        return torch.linalg.solve_triangular(triangle, right, upper=upper)
    batch = torch.broadcast_shapes(triangle.shape[:-2], right.shape[:-2])
    own = (1,) * (len(batch) + 2 - triangle.dim()) + triangle.shape[:-2]
    shared = [axis for axis, size in enumerate(own) if size == 1]
    kept = [size for size in own if size != 1]
    # The axes that share one triangle become extra columns.
    tail = list(range(-len(shared), 0))
    columns = right.expand(*batch, *right.shape[-2:]).movedim(shared, tail)
    n, width = triangle.shape[-1], math.prod(columns.shape[len(kept) + 1 :])
    solved = torch.linalg.solve_triangular(
        triangle.reshape(*kept, n, n), columns.reshape(*kept, n, width), upper=upper
    )
    return solved.reshape(columns.shape).movedim(tail, shared)


def solve_by_products(triangle: Any, inverse: Any, right: Any) -> Any:
    """The same by products alone. The second step removes the error of the given inverse."""
    first = inverse @ right
    return first + inverse @ (right - triangle @ first)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """``batch x q x n`` times ``batch x n``, without copying either where it broadcasts."""
    if matrix.shape[:-2] == vector.shape[:-1]:
        return (matrix @ vector.unsqueeze(-1)).squeeze(-1)
    return torch.einsum("...qn,...n->...q", matrix, vector)


def invert_lower(lower: Tensor) -> Tensor:
    """The inverse of ``batch x n x n`` lower triangles, by halves."""
    n = lower.shape[-1]
    if n <= _LEAF:
        identity = torch.eye(n, dtype=lower.dtype, device=lower.device)
        return torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False)
    half = n // 2
    inverse = torch.zeros_like(lower)
    inverse[..., :half, :half] = top = invert_lower(lower[..., :half, :half])
    inverse[..., half:, half:] = bottom = invert_lower(lower[..., half:, half:])
    inverse[..., half:, :half] = (bottom @ (lower[..., half:, :half] @ top)).neg_()
    return inverse


def lower_gram(lower: Tensor) -> Tensor:
    """M'M for ``batch x n x n`` lower triangles M, by halves, which skips most of the zeros."""
    n = lower.shape[-1]
    if n <= 2 * _LEAF:
        return lower.mT @ lower
    half = n // 2
    side, bottom = lower[..., half:, :half], lower[..., half:, half:]
    gram = torch.empty_like(lower)
    gram[..., :half, :half] = lower_gram(lower[..., :half, :half]).baddbmm_(side.mT, side)
    gram[..., half:, :half] = corner = bottom.mT @ side
    gram[..., :half, half:] = corner.mT
    gram[..., half:, half:] = lower_gram(bottom)
    return gram


def upper_factor(matrix: Tensor) -> Tensor:
    """The R of a QR factorisation. Q, which CUDA forms one at a time, is left to autograd."""
    if matrix.requires_grad:
        return torch.linalg.qr(matrix).R
    return torch.linalg.qr(matrix, mode="r").R if matrix.is_cpu else batched_upper_factor(matrix)


def batched_upper_factor(matrix: Tensor) -> Tensor:
    """The same in batches that CUDA takes whole: R of the stacked Rs of blocks of rows."""
    *batch, n, p = matrix.shape
    count = math.prod(batch)
    if count == 1 or 2 * p > _BATCHED_ROWS:
        return torch.linalg.qr(matrix, mode="r").R
    blocks = math.ceil(n / _BATCHED_ROWS)
    rows = math.ceil(n / blocks)
    parts = pad(matrix, (0, 0, 0, blocks * rows - n)).reshape(-1, rows, p)
    blank = max(0, rows // _ROWS_PER_MATRIX - len(parts))
    factors = torch.linalg.qr(pad(parts, (0, 0, 0, 0, 0, blank)), mode="r").R
    stacked = factors[: len(parts)].reshape(*batch, -1, p)
    return stacked if blocks == 1 else batched_upper_factor(stacked)


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonals of a batch of matrices."""
    return matrix.diagonal(dim1=-2, dim2=-1)
