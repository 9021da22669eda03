"""Estimating theta and the nugget for every pair of a design and a penalty (Algorithm 1).

The gradient optimiser works in three stages:

1. Scan a few common thetas, with and without a nugget.
2. Maximise the unpenalised likelihood from several starts.
3. For each penalty, descend from the best point, by its own objective, of stages 1 and 2.

The first two know nothing of the penalty, so all the candidates of a fold share them, and a
member's result is what it would be if it were fitted alone.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from trk_torch.core.bounds import packed_bounds, plain_bounds
from trk_torch.core.likelihood import Derivatives
from trk_torch.core.newton import GiveUp, Minimum, minimize
from trk_torch.core.objective import penalize, psi
from trk_torch.core.parameters import NO_NUGGET, Parameters
from trk_torch.core.pattern import pattern_search
from trk_torch.core.penalties import Weights
from trk_torch.core.surface import Surface

# The scan's values of d theta, and of g.
_SCAN = (1e-4, 3e-3, 0.05, 0.3, 2.0, 10.0, 50.0)
_SCAN_NUGGETS = (1e-4, 0.1)
_SCAN_PRECISIONS = (1e-4, 1e-2, 1.0)
# The d theta of a second start, which is worth its cost only on few rows.
USUAL_START = 0.3
_FEW_ROWS = 400
# A nugget's cost in ln L: for each factor of e by which its share of the output's variance is below
# that of plain noise, and for each row short of the number that can tell noise from signal.
_PLAIN_NOISE, _COST_OF_SMALL_SHARE = 0.05, 1.5
_ENOUGH_ROWS, _COST_OF_MISSING_ROW = 48, 0.25
_DENSE_ROWS_PER_INPUT = 5
# A start is given up when it trails by this many of its next gains, and by this much more.
_HOPE = 10.0
_NEAR = 0.01

OnFinished = Callable[[int], object] | None


class ThetaFitter(Surface):
    """Fits ``F`` designs under any number of penalties."""

    def fit(self, weights: Weights, on_finished: OnFinished = None) -> Minimum:
        """Fit every design under each of ``C`` penalties.

        Args:
            weights: ``C`` penalties, or ``F x C``.
            on_finished: Told how many of the members have just finished.

        Returns:
            ``F * C`` members, design by design. Points are packed. Values are the
            objective on the scale of -ln L, except that the pattern search reports psi + P.
        """
        weights = weights.map(lambda part: part.expand(len(self.counts), -1, -1))
        owner, flat = self.owners(weights.lasso.shape[1]), weights.map(lambda p: p.flatten(0, 1))
        if self.config.optimizer == "pattern":
            result = self._pattern(owner, flat)
            if on_finished is not None:
                on_finished(len(owner))
            return result
        start = self.best_start(weights).flatten(0, 1)
        return self._descend(owner, start, flat, on_finished)

    def refine(self, weights: Weights, previous: Tensor) -> Minimum:
        """Fit one design under one penalty, starting from a packed point.

        The start is also tried in the other noise mode, in case new rows call for it. If a point
        of the scan beats the result, the start was a bad one, and the fit begins afresh.
        """
        if self.config.optimizer == "pattern":
            return self._pattern(self.owners(1), weights, previous[None].exp())
        groups = self._noise_levels()
        start = previous.repeat(len(groups), 1)
        for level, levels in zip(self.unpack(start).log_nugget, groups, strict=True):
            same_mode = (level < NO_NUGGET + 1) == (levels[0] == NO_NUGGET)
            level.copy_(torch.where(same_mode & (levels[0] > NO_NUGGET), level, levels[0]))
        repeated = weights.map(lambda part: part.expand(len(start), -1))
        found = self._descend(self.owners(len(start)), start, repeated)
        scores = found.value + self._assess(found.point[None])[1][0]
        if self._scores(weights, *self._scan).min() < scores.min():
            return self.fit(weights)
        return Minimum(*(part[scores.argmin(0, keepdim=True)] for part in found))

    def best_start(self, weights: Weights) -> Tensor:
        """The ``F x C x q`` best points of stages 1 and 2 for ``C`` or ``F x C`` penalties."""
        best = self._scores(weights, *self._pool).argmin(-1, keepdim=True)
        return self._pool[0].take_along_dim(best, 1)

    def _scores(
        self, weights: Weights, points: Tensor, values: Tensor, handicaps: Tensor
    ) -> Tensor:
        """The ``F x C x K`` objectives, handicaps included, of ``K`` assessed points."""
        parameters, counts = self.unpack(points.unsqueeze(1)), self.counts[:, None, None]
        weights, objective = weights.map(lambda part: part.unsqueeze(-2)), self.config.objective
        penalty = weights.value(parameters.log_theta, self.design.nugget(parameters), counts)
        return penalize(values[:, None], penalty, counts, objective) + handicaps[:, None]

    @cached_property
    def _scan(self) -> tuple[Tensor, Tensor, Tensor]:
        """Stage 1: ``F x K x q`` points, with their ``_assess`` results."""
        d, only = self.design.x.shape[-1], self.config.theta_start
        thetas = [only] if only else [scaled / d for scaled in _SCAN]
        points = torch.cat([self._common(thetas, levels) for levels in self._noise_levels()], 1)
        return (points, *self._assess(points))

    @cached_property
    def _pool(self) -> tuple[Tensor, Tensor, Tensor]:
        """The same for stages 1 and 2."""
        size, n, d = self.design.x.shape
        groups, scanned = self._noise_levels(), self._scan
        if self.config.theta_start:
            return scanned
        scan, scores = scanned[0], scanned[1] + scanned[2]
        widths = [len(_SCAN) * len(levels) for levels in groups]
        starts = [
            points.take_along_dim(values.argmin(-1)[:, None, None], 1)
            for points, values in zip(scan.split(widths, 1), scores.split(widths, 1), strict=True)
        ]
        if n <= _FEW_ROWS:
            starts += [self._common([USUAL_START / d], levels[-1:]) for levels in groups]
        found = self._descend(self.owners(len(starts)), torch.cat(starts, 1).flatten(0, 1), None)
        ends = found.point.view(size, len(starts), -1)
        points, values, handicaps = (
            torch.cat(pair, 1) for pair in zip(scanned, (ends, *self._assess(ends)), strict=True)
        )
        # What is noise to the best unpenalised fit is noise to a smoother one too. On a small,
        # dense design the reverse holds: no input is left unresolved for a nugget to stand for.
        exact = ~self.unpack(points).has_nugget
        best_is_exact = exact.take_along_dim((values + handicaps).argmin(-1, keepdim=True), -1)
        dense = (self.counts < _ENOUGH_ROWS) & (self.counts > _DENSE_ROWS_PER_INPUT * d)
        ruled_out = (exact != best_is_exact) & (exact | dense.unsqueeze(-1))
        return points, values, handicaps.masked_fill(ruled_out, torch.inf)

    def _assess(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """-ln L at ``F x K x q`` points, and the handicap of each."""
        owner = self.owners(points.shape[1])
        results = self.each(self.value, owner, points.flatten(0, 1))
        values, sigma2 = (part.view(points.shape[:2]) for part in results)
        # On one or two rows the likelihood is flat in theta, and this breaks the tie.
        parameters = self.unpack(points)
        usual = math.log(USUAL_START / self.design.x.shape[-1])
        tie_break = 1e-7 * (parameters.log_theta - usual).abs().mean(-1)
        return values, tie_break + self._nugget_cost(owner.view_as(values), parameters, sigma2)

    def _nugget_cost(self, owner: Tensor, parameters: Parameters, sigma2: Tensor) -> Tensor:
        """What a nugget must gain in ln L to be preferred to interpolation, under noise="auto".

        A tiny nugget, or one fitted to a handful of rows, is usually a misfit to a deterministic
        function. An optimisation loop that believes it asks for the same point again and again.
        """
        if self.config.noise != "auto" or self.design.noise is not None:
            return torch.zeros_like(sigma2)
        log_nugget = parameters.log_nugget.squeeze(-1)
        small = (math.log(_PLAIN_NOISE) - log_nugget - sigma2.log()).clamp_min(0).nan_to_num(0, 0)
        missing = (_ENOUGH_ROWS - self.counts.take(owner)).clamp_min(0)
        cost = _COST_OF_SMALL_SHARE * small + _COST_OF_MISSING_ROW * missing
        return cost * parameters.has_nugget

    def _race(self, starts: int) -> GiveUp:
        """Give up a start that is too far behind another of the same design to catch up."""
        standings = self.counts.new_full((len(self.counts), starts), torch.inf)

        def give_up(members: Tensor, points: Tensor, here: Derivatives, promised: Tensor) -> Tensor:
            owner, parameters = members // starts, self.unpack(points)
            standing = here.value + self._nugget_cost(owner, parameters, here.sigma2)
            standings.view(-1).index_copy_(0, members, standing)
            behind = standing - standings.amin(-1).take(owner)
            # A fit with plain noise is finished anyway: under a penalty it may be the best.
            plain = parameters.log_nugget.squeeze(-1).exp() * here.sigma2 > _PLAIN_NOISE
            return (behind > _HOPE * promised + _NEAR) & ~plain

        return give_up

    def _noise_levels(self) -> list[tuple[float, ...]]:
        """The values of ln g to scan, in groups that each get their own starts."""
        if self.design.noise is not None:
            return [tuple(map(math.log, _SCAN_PRECISIONS))]
        exact, noisy = (NO_NUGGET,), tuple(map(math.log, _SCAN_NUGGETS))
        groups: dict[str, list[tuple[float, ...]]] = {"none": [exact], "estimate": [noisy]}
        return groups.get(self.config.noise, [exact, noisy])

    def _common(self, thetas: list[float], levels: tuple[float, ...]) -> Tensor:
        """For each design, every pair of a common theta and a level of ln g."""
        d = self.design.x.shape[-1]
        low, high = self.config.theta_bounds
        logs = [math.log(min(max(theta, low), high)) for theta in thetas]
        log, level = self.design.x.new_tensor(list(itertools.product(logs, levels))).split(1, -1)
        return self.design.start(log.expand(-1, d), level).pack()

    def _descend(
        self, owner: Tensor, start: Tensor, weights: Weights | None, on_finished: OnFinished = None
    ) -> Minimum:
        """Newton descent of each member. One that starts without a nugget stays without.

        Without ``weights``, the members of a design are rival starts.
        """
        config = self.config
        lower, upper = torch.where(
            start == NO_NUGGET, NO_NUGGET, packed_bounds(self.design, config)[:, owner]
        )
        start = start.clamp(lower, upper)

        def evaluate(members: Tensor, points: Tensor, share: bool = False) -> Derivatives:
            run = self.shared if share else self.each
            owners = owner.take(members)
            likelihood = Derivatives(*run(self.derivatives, owners, points))
            if weights is None:
                return likelihood
            own = weights.map(lambda part: part.index_select(0, members))
            return self.penalized(likelihood, owners, points, own)

        return minimize(
            evaluate,
            start,
            lower,
            upper,
            tolerance=config.tolerance,
            max_iterations=config.max_iterations,
            first=evaluate(
                torch.arange(len(owner), device=owner.device), start, weights is not None
            ),
            give_up=self._race(len(owner) // len(self.counts)) if weights is None else None,
            on_finished=on_finished,
        )

    def _pattern(self, owner: Tensor, weights: Weights, start: Tensor | None = None) -> Minimum:
        """The pattern search over theta, and over g too where there is noise."""
        d, config = self.design.x.shape[-1], self.config
        level = self._noise_levels()[-1][0]
        free = d if level == NO_NUGGET else d + 1
        lower, upper = plain_bounds(self.design, config)[:, :free]

        def parameters(points: Tensor) -> Tensor:
            return torch.nn.functional.pad(points.log(), (0, d + 1 - free), value=NO_NUGGET)

        def evaluate(members: Tensor, points: Tensor) -> Tensor:
            logs, owners = parameters(points), owner[members]
            value, _ = self.shared(self.value, owners, logs)
            named, counts = self.unpack(logs), self.counts[owners]
            own = weights.map(lambda part: part[members])
            penalty = own.value(named.log_theta, self.design.nugget(named), counts)
            return penalty + (value if config.objective == "log" else psi(value, counts))

        if start is None:
            theta = lower.new_full((len(owner), d), config.theta_start or USUAL_START / d)
            start = Parameters(theta, lower.new_full((len(owner), 1), math.exp(level))).pack()
        found = pattern_search(evaluate, start[:, :free].clamp(lower, upper), lower, upper)
        return found._replace(point=parameters(found.point))
