"""Training data as the mathematics sees it: standardised, with its trend basis.

Members of a batch may use different numbers of rows and trend terms. They share one shape, and
masks say what counts. A masked row or term has no effect on any result.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from trk_torch.core.levels import Levels
from trk_torch.core.parameters import Parameters, Placing, Shaping
from trk_torch.core.warps import Warp

EPSILON = torch.finfo(torch.float64).eps
# The scale of an input that never varies: any value of it standardises to zero.
IGNORED_SCALE = 1e100
# The least length of the whitened residual. It keeps sigma^2 positive when the trend is exact.
LEAST_RESIDUAL = 1e-13
# A trend term is redundant if earlier terms explain all but this share of its squared length.
# It is wide enough for fractions that sum to 1 only up to float32 or five printed digits.
_REDUNDANT = 1e-9
# Rows beyond the number of trend terms that theta and sigma^2 need.
_SPARE_ROWS = 2
# With fewer rows for each term, a linear trend fits the residual and predicts worse than none.
_ROWS_PER_SLOPE = 1.5


class Scaling(NamedTuple):
    """Means and sample standard deviations: ``batch x 1 x d`` for x and ``batch x 1`` for y.

    Categories are not scaled, but become the codes of their ``levels``.
    """

    x_mean: Tensor
    x_scale: Tensor
    y_mean: Tensor
    y_scale: Tensor
    levels: Levels | None = None

    @classmethod
    def of(cls, X: Tensor, y: Tensor, rows: Tensor, levels: Levels | None = None) -> Self:
        """Measure the unmasked ``rows`` of ``batch x n x d`` X and ``batch x n`` y."""
        x_mean, x_scale = _moments(X, rows)
        y = y.nan_to_num(0).unsqueeze(-1)
        y_mean, y_scale = (moment.squeeze(-1) for moment in _moments(y, rows))
        # With no spread to measure, a value's own size is the only guide to its units.
        x_level, y_level = (torch.where(mean == 0, 1.0, mean.abs()) for mean in (x_mean, y_mean))
        x_level = torch.where((x_scale > 0).any(-1, keepdim=True), IGNORED_SCALE, x_level)
        return cls(
            x_mean,
            torch.where(x_scale > 0, x_scale, x_level),
            y_mean,
            torch.where(y_scale > 0, y_scale, y_level),
            levels,
        )

    def inputs(self, X: Tensor) -> Tensor:
        """Standardise ``batch x k x d`` points."""
        x = (X - self.x_mean) / self.x_scale
        return x if self.levels is None else self.levels.coded(X, x)


def _moments(columns: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Column means and deviations; a deviation at the level of rounding is zero."""
    weight = rows.unsqueeze(-1)
    count = weight.sum(-2, keepdim=True)
    mean = (columns * weight).sum(-2, keepdim=True) / count
    mean = mean + ((columns - mean) * weight).sum(-2, keepdim=True) / count
    squares = ((columns - mean) * weight).square().sum(-2, keepdim=True)
    deviation = (squares / (count - 1).clamp_min(1)).sqrt()
    return mean, deviation * (deviation > 4 * EPSILON * mean.abs())


def count_terms(trend: str, d: int) -> int:
    """The number of terms in a trend over d inputs."""
    return {"constant": 1, "quadratic": (d + 1) * (d + 2) // 2}.get(trend, d + 1)


def trend_in_use(terms: Tensor, d: int) -> str:
    """The name of the highest degree that has a term left in a ``p`` mask."""
    return "quadratic" if terms[d + 1 :].any() else "linear" if terms[1:].any() else "constant"


def trend_basis(x: Tensor, p: int) -> Tensor:
    """The ``batch x n x p`` basis of the trend with p terms: 1, then x_i, then x_i x_j, i <= j."""
    d = x.shape[-1]
    parts = [x.new_ones(*x.shape[:-1], 1)]
    if p > 1:
        parts.append(x)
    if p > d + 1:
        first, second = torch.triu_indices(d, d, device=x.device)
        parts.append(x[..., first] * x[..., second])
    return torch.cat(parts, -1)


def trend_gradient(x: Tensor, coefficients: Tensor) -> Tensor:
    """The ``batch x n x d`` gradient at x of the trend with each row's ``p`` coefficients."""
    d = x.shape[-1]
    if coefficients.shape[-1] == 1:
        return torch.zeros_like(x)
    _, slopes, products = coefficients.tensor_split([1, d + 1], -1)
    if products.shape[-1]:
        first, second = torch.triu_indices(d, d, device=x.device)
        slopes = slopes.expand_as(x).index_add(-1, first, products * x[..., second])
        slopes = slopes.index_add(-1, second, products * x[..., first])
    return slopes


def usable_terms(x: Tensor, rows: Tensor, trend: str, levels: Levels | None = None) -> Tensor:
    """Mask (``batch x p``) out categories, redundant terms, and degrees that need more rows."""
    d, count = x.shape[-1], rows.sum(-1, keepdim=True)
    p = count_terms(trend, d)
    if trend == "auto":  # Shrunk slopes need no rows of their own.
        ones = x.new_ones(*x.shape[:-2], 1, d)
        return trend_basis(ones if levels is None else levels.numbers(ones), p).squeeze(-2)
    x = x if levels is None else levels.numbers(x)
    basis = trend_basis(x, p) * rows.unsqueeze(-1)
    gram = basis.mT @ basis
    threshold = _REDUNDANT * gram.diagonal(dim1=-2, dim2=-1).clamp_min(1)
    factor, info = torch.linalg.cholesky_ex(gram)
    independent = factor.diagonal(dim1=-2, dim2=-1).square() > threshold
    if not (independent & (info == 0).unsqueeze(-1)).all():
        for term in range(p):  # Gaussian elimination that steps over empty pivots.
            column = gram[..., term]
            keep = independent[..., term] = column[..., term] > threshold[..., term]
            column = column * torch.where(keep, column[..., term].rsqrt(), 0.0).unsqueeze(-1)
            gram = gram - column.unsqueeze(-1) * column.unsqueeze(-2)
    terms = independent.to(x.dtype)
    terms[..., d + 1 :] *= terms.sum(-1, keepdim=True) + _SPARE_ROWS <= count
    linear = terms[..., : d + 1].sum(-1, keepdim=True)
    terms[..., 1:] *= torch.maximum(linear + _SPARE_ROWS, _ROWS_PER_SLOPE * linear) <= count
    return terms


class Design(NamedTuple):
    """Standardised training data. Masked rows and terms hold zeros.

    Attributes:
        x: ``batch x n x d`` inputs.
        y: ``batch x n`` outputs.
        basis: ``batch x n x p`` trend basis F.
        rows: ``batch x n`` mask of the rows in use.
        terms: ``batch x p`` factor on each trend term: zero if it is not in use.
        noise: ``batch x n`` known noise variances, or None.
        x_range: ``batch x 2 x d`` least value and span of each input, for the warps.
        y_range: ``batch x 2 x 1``, the same for the output.
        shrunk: ``batch x p`` mask of the terms whose coefficients have a unit prior, or None.
        levels: Those of the inputs that are categories, whose x holds their codes; or None.
        outputs: ``batch x n x m`` outputs that share one shape, each scaled to the range [0, 1];
            or None. y is then a mixture of them, which only guides the optimiser's curvature.
    """

    x: Tensor
    y: Tensor
    basis: Tensor
    rows: Tensor
    terms: Tensor
    noise: Tensor | None
    x_range: Tensor | None = None
    y_range: Tensor | None = None
    shrunk: Tensor | None = None
    levels: Levels | None = None
    outputs: Tensor | None = None

    @classmethod
    def of(
        cls,
        X: Tensor,
        y: Tensor,
        y_var: Tensor | None,
        rows: Tensor,
        scaling: Scaling,
        trend: str | Tensor,
    ) -> Self:
        """Standardise raw data. ``trend`` is a trend's name, or a mask of terms to keep using."""
        x, levels = scaling.inputs(X) * rows.unsqueeze(-1), scaling.levels
        terms = usable_terms(x.detach(), rows, trend, levels) if isinstance(trend, str) else trend
        basis = trend_basis(x, terms.shape[-1]) * rows.unsqueeze(-1) * terms.unsqueeze(-2)
        noise = None if y_var is None else y_var / scaling.y_scale.square() * rows
        y = torch.where(rows > 0, y - scaling.y_mean, 0) / scaling.y_scale
        return cls(x, y, basis, rows, terms, noise, levels=levels)

    def ranges(self) -> tuple[Tensor, Tensor]:
        """The ``x_range`` and ``y_range`` of this data."""
        return _range(self.x), _range(self.y.unsqueeze(-1))

    def shapeable(self, trend: str, ranges: tuple[Tensor, Tensor] | None = None) -> Self:
        """With what a learned shape needs. The ranges default to the data's own."""
        x_range, y_range = ranges or self.ranges()
        slopes = torch.arange(self.terms.shape[-1], device=self.terms.device) > 0
        shrunk = self.terms * slopes if trend == "auto" else None
        return self._replace(x_range=x_range, y_range=y_range, shrunk=shrunk)

    def warps(self, shaping: Shaping) -> tuple[Warp, Warp]:
        """The warps of ``batch x k x d`` inputs and of ``batch x k`` outputs."""
        assert self.x_range is not None
        assert self.y_range is not None
        x_low, x_span = self.x_range.split(1, -2)
        y_low, y_span = self.y_range.unbind(-2)
        return (
            Warp.of(x_low, x_span, shaping.input_warp.unsqueeze(-2)),
            Warp.of(y_low, y_span, shaping.output_warp),
        )

    def shaped(self, parameters: Parameters, warps: tuple[Warp, Warp]) -> Self:
        """The data as the kernel and the trend see it: warped, and with its slopes scaled."""
        (inputs, output), rows, terms = warps, self.rows.unsqueeze(-1), self.terms
        if self.shrunk is not None:
            log_variance = parameters.log_theta + parameters.learned.log_slope
            terms = terms * torch.nn.functional.pad(0.5 * log_variance, (1, 0)).exp()
        x = inputs(self.x, of_inputs=True) * rows
        return self._replace(
            x=x,
            y=output(self.y) * self.rows,
            basis=trend_basis(x, terms.shape[-1]) * rows * terms.unsqueeze(-2),
            terms=terms,
            noise=None if self.noise is None else self.noise * output.slope(self.y).square(),
        )

    @property
    def free_terms(self) -> Tensor:
        """The ``batch x p`` mask of the terms that are in use and have no prior."""
        return self.terms if self.shrunk is None else self.terms * (1 - self.shrunk)

    def with_shape_axis(self) -> "Design":
        """With a last batch dimension of one, to broadcast against several shapes."""
        matrices = ("x", "basis", "x_range", "y_range")
        return Design._make(
            part.unsqueeze(-3 if name in matrices else -2) if isinstance(part, Tensor) else part
            for name, part in zip(self._fields, self, strict=True)
        )

    @staticmethod
    def join(designs: Sequence["Design"]) -> "Design":
        """One batch of several, which have the same numbers of rows."""
        if len(designs) == 1:
            return designs[0]
        parts = zip(*designs, strict=True)
        return Design._make(
            torch.cat(each) if isinstance(each[0], Tensor) else each[0] for each in parts
        )

    def keep(self, index: Tensor, rows: Tensor) -> "Design":
        """``F`` designs of each member in turn, from ``F x k`` row numbers and masks."""

        def kept(part: Tensor) -> Tensor:
            return (part[:, index] * rows.view(*rows.shape, *[1] * (part.dim() - 2))).flatten(0, 1)

        by_row: dict[str, Any] = {
            name: getattr(self, name) for name in ("x", "y", "basis", "rows", "noise", "outputs")
        }
        members = torch.arange(len(self.x) * len(index), device=index.device) // len(index)
        blank: dict[str, Any] = dict.fromkeys(by_row)
        rest = self._replace(**blank).take(members)
        by_row = {name: None if part is None else kept(part) for name, part in by_row.items()}
        return rest._replace(**by_row)

    def take(self, index: Tensor) -> "Design":
        """Select members along the first dimension."""
        return Design._make(
            part.index_select(0, index) if isinstance(part, Tensor) else part for part in self
        )

    def start(self, log_theta: Tensor, log_nugget: Tensor) -> Parameters:
        """``K`` thetas and nuggets as ``batch x K`` starts, with whatever else a fit needs."""
        start = Parameters(log_theta, log_nugget)
        if self.x_range is not None:
            start = start._replace(shaping=Shaping.neutral(log_theta))
        if self.levels is not None:
            first = self.levels.first_placing(self.x, self.y, self.rows)
            start = start._replace(placing=Placing(*(part.unsqueeze(-2) for part in first)))
        return start.map(lambda part: part.expand(len(self.x), len(log_theta), -1))

    def nugget(self, parameters: Parameters) -> Tensor:
        """g where it is a nugget, and zero where the noise is known: ``batch x 1``."""
        log_nugget = parameters.log_nugget
        return log_nugget.exp() if self.noise is None else torch.zeros_like(log_nugget)

    @property
    def nugget_floor(self) -> Tensor:
        """(10 + n) eps, the least that is added to the correlation's diagonal: ``batch``."""
        return (10 + self.rows.sum(-1)) * EPSILON


def _range(columns: Tensor) -> Tensor:
    """The least value and the span of standardised columns, whose zeros lie within it anyway."""
    low, high = columns.aminmax(dim=-2)
    return torch.stack([low, torch.where(high - low > EPSILON, high - low, 1.0)], -2)
