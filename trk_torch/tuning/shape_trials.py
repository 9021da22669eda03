"""Fitting shapes to outputs that share their inputs, and predicting held-out rows with them."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from trk_torch.core.design import Design
from trk_torch.core.newton import Minimum
from trk_torch.core.parameters import Parameters
from trk_torch.core.shape_fitter import Shape, ShapeFitter, finest_theta
from trk_torch.core.theta_fitter import OnFinished
from trk_torch.data.layout import numbered
from trk_torch.data.sample import Sample
from trk_torch.tuning.evidence import Evidence
from trk_torch.tuning.folds import FOLDS, Fold, Rows, dealt_folds, enough, level_folds, pad

# The most Newton steps from a shape's own start, and from its fit on similar rows.
_STEPS, _WARM_STEPS = 30, 5
# With half as many rows again, the shapes first compete on this many, and only the best go on.
_PILOT_ROWS = 200
# Noise is in doubt if neighbours' residuals are correlated by this many standard errors.
_DOUBT = 4.0


class Entry(NamedTuple):
    """A shape for the output with this number."""

    output: int
    shape: Shape


def entries_for(outputs: Iterable[int], shapes: Sequence[Shape]) -> tuple[Entry, ...]:
    """Every pair. A batch is quickest if each kernel's entries are together."""
    return tuple(Entry(output, shape) for shape, output in itertools.product(shapes, outputs))


class Trial(NamedTuple):
    """Some entries, the fit of each as a batch of one, and their held-out predictions."""

    entries: tuple[Entry, ...]
    fits: tuple[Minimum, ...]
    evidence: Evidence

    def beside(self, other: "Trial") -> "Trial":
        evidence = self.evidence.beside(other.evidence)
        return Trial(self.entries + other.entries, self.fits + other.fits, evidence)

    def of(self, output: int) -> "Trial":
        """One output's part."""
        own = _places(self.entries, output)
        entries, fits = tuple(self.entries[k] for k in own), tuple(self.fits[k] for k in own)
        return Trial(entries, fits, self.evidence.of(own))


def _places(entries: Sequence[Entry], output: int) -> list[int]:
    return [place for place, entry in enumerate(entries) if entry.output == output]


class ShapeTrials:
    """Samples of one X without copies, and their folds. Too few distinct rows give none.

    Folds share the whole sample's scaling, so that a fit on all the rows is a start for them. A
    group counts once. Clusters are also split up in further folds, which only vote on the weights,
    since the model has to be good within them too.
    """

    def __init__(self, samples: Sequence[Sample], on_finished: OnFinished = None) -> None:
        self.sample, self.on_finished = (sample := samples[0]), on_finished
        self.design, self.outputs = Design.join([s.whole() for s in samples]), range(len(samples))
        self.config, self.rows = sample.config, np.arange(len(sample.y))
        self.groups = sample.grouped(FOLDS)
        sizes, kind = np.bincount(self.groups.labels), self.groups.kind
        self.folds, self.held_out = level_folds(sample), "levels"
        self.shares = torch.ones_like(sample.y)
        self._boxes: dict[Shape, Tensor] = {}
        if not self.folds and len(sample.repeats.site.unique()) >= FOLDS:
            self.folds = enough(dealt_folds(self.groups.labels), self.groups.labels)
            self.held_out = kind if kind == "rows" else f"{len(sizes)} {kind}"
            self.shares = sample.y.new_tensor(1 / sizes[self.groups.labels])
        self.reported = len(self.folds)
        if self.held_out.endswith("clusters"):
            self.folds += enough(dealt_folds(numbered(sample.repeats.site.cpu().numpy())))

    def fit(
        self,
        entries: Sequence[Entry],
        start: Tensor | None = None,
        rows: Rows | None = None,
        steps: int = _STEPS,
    ) -> tuple[Minimum, ...]:
        """Fit each entry, by default from its own start and on all the rows."""
        fitter = self.fitter(entries, [self.rows if rows is None else rows])
        start = self._starts(entries) if start is None else start
        found = fitter.descend(start, self._bounds(entries), steps, self.on_finished)
        return found._replace(point=fitter.without_idle_nuggets(found.point)).each()

    def run(
        self, entries: tuple[Entry, ...], rows: Rows | None = None, start: Tensor | None = None
    ) -> Trial:
        """Fit the entries' parameters on some rows, and validate their predictions from all."""
        rows, steps, fold_steps = self.rows if rows is None else rows, _STEPS, _WARM_STEPS
        if len(rows) > 1.5 * _PILOT_ROWS:
            entries, start = self._shortlist(entries, rows, start)
            # So many rows hardly flatter the few parameters, and a refit would cost the most.
            steps, fold_steps = 2 * _WARM_STEPS, 0
        fits = self.fit(entries, start, rows, steps)
        points = torch.cat([fit.point for fit in fits])
        return Trial(
            entries, fits, self._validate(entries, points, self.folds, rows, fold_steps)[0]
        )

    def run_thinned(self, entries: tuple[Entry, ...]) -> Trial:
        """Fit on one input of each cluster. A cluster's fine detail can outvote the rest."""
        first = np.unique(self.groups.labels, return_index=True)[1]
        return self.run(entries, np.flatnonzero(np.isin(self.sample.repeats.site.cpu(), first)))

    def run_rough(self, shapes: Sequence[Shape], columns: dict[int, int]) -> Trial:
        """Start some outputs from a lengthscale of a few rows along one input each."""
        entries = entries_for(
            columns, [each for each in shapes if each.trend != "constant"] or shapes
        )
        start, x = self._starts(entries), self.design.x[0]
        for log_theta, entry in zip(
            Parameters.unpack(start, x.shape[-1]).log_theta, entries, strict=True
        ):
            column = columns[entry.output]
            log_theta[column] = math.log(finest_theta(len(x[:, column].unique())) / 16)
        return self.run(entries, start=start)

    def rough_inputs(self, trial: Trial) -> dict[int, int]:
        """By output, any input along which what the best shape calls noise runs smoothly."""
        owns = [trial.of(output) for output in self.outputs]
        leads = [(own, int(own.evidence.weights().argmax())) for own in owns]
        fitter = self.fitter([own.entries[best] for own, best in leads], [self.rows])
        points = torch.cat([own.fits[best].point for own, best in leads])
        if not (noisy := fitter.unpack(points).has_nugget).any():
            return {}
        x, levels = self.design.x[0], self.design.levels
        x, order = (x if levels is None else levels.numbers(x)).sort(dim=0, stable=True)
        (weights,) = fitter.each(
            lambda *each: [fitter.system(*each).weights], fitter.members, points
        )
        residuals = weights[:, order]
        products = residuals[:, 1:] * residuals[:, :-1] * (x.diff(dim=0) > 0)
        scores, columns = (products.sum(1) / products.norm(dim=1)).nan_to_num(0).max(-1)
        return {
            k: int(columns[k]) for k in (noisy & (scores > _DOUBT)).nonzero().flatten().tolist()
        }

    def _shortlist(
        self, entries: tuple[Entry, ...], rows: Rows, start: Tensor | None
    ) -> tuple[tuple[Entry, ...], Tensor]:
        """As many of each output's entries as many rows can afford, and their starts.

        Without a ``start``, they are the best on a few of the rows, and start from those fits.
        """
        evidence, kept = None, []
        if start is None:
            evidence, start = self._validate(
                entries, self._starts(entries), [self._pilot_fold(rows)], rows, _STEPS
            )
        for output in {entry.output for entry in entries}:
            own = _places(entries, output)
            most = max(1, len(own) * _PILOT_ROWS // len(rows))
            if evidence is not None:
                weights = evidence.of(own).weights()
                own = [own[k] for k in weights.argsort(descending=True).tolist() if weights[k]]
            kept += own[:most]
        return tuple(entries[k] for k in sorted(kept)), start[sorted(kept)]

    def _pilot_fold(self, rows: Rows) -> Fold:
        train, test = self.folds[0]
        train = np.intersect1d(train, rows)
        few = train[np.unique(np.linspace(0, len(train) - 1, _PILOT_ROWS).astype(np.int64))]
        if self.held_out == "rows":  # Then any other input will do for a test.
            test = np.flatnonzero(~np.isin(self.groups.labels, self.groups.labels[few]))
        return few, test[:: math.ceil(len(test) / (2 * _PILOT_ROWS))]

    def _validate(
        self, entries: Sequence[Entry], start: Tensor, folds: Sequence[Fold], rows: Rows, steps: int
    ) -> tuple[Evidence, Tensor]:
        """Refit on each fold's part of ``rows``, and predict. Also return the ``K * F`` points."""
        trains, tests = zip(*folds, strict=True)
        points = start.repeat_interleave(len(folds), 0)
        if steps:
            refit = self.fitter(entries, [np.intersect1d(train, rows) for train in trains])
            points = refit.descend(start, self._bounds(entries), steps, self.on_finished).point
        fitter, test = self.fitter(entries, trains), self._designs(entries, tests)
        replicated, spreads = self.sample.repeats.measure_noise, self.sample.spreads

        def predict(members: Tensor, points: Tensor) -> tuple[Tensor, ...]:
            system, own = fitter.system(members, points), test.take(members)
            parameters, y = fitter.unpack(points), own.y
            if spreads is not None:
                system, y = system.with_shared(own, parameters, self.config)
            assert system.warps is not None
            (_, warp), sigma2 = system.warps, system.sigma2.unsqueeze(-1)
            centre, relative = system.mean_and_variance(own.x)
            nugget = (sigma2 * own.nugget(parameters)).expand_as(centre)
            known = nugget * replicated if own.noise is None else own.noise * warp.slope(y) ** 2
            variances = sigma2 * relative + nugget * (not replicated)
            errors, residuals = y - warp.inverse(centre), warp(y) - centre
            parts = [errors, residuals, variances, known]
            if spreads is not None:  # Each output of a row counts as a share of that row.
                parts = [p.movedim(0, -1).flatten(-2) for p in (errors / spreads, *parts[1:])]
            return *parts, parameters.log_theta.exp()

        by_fold = (
            part.unflatten(0, (len(entries), -1)).transpose(0, 1)
            for part in fitter.each(predict, fitter.members, points)
        )
        index, tested = pad(tests, max(map(len, tests)), start.device)
        votes = (self.shares[index] * tested).unsqueeze(1)
        shares = votes.clone()
        votes[self.reported :], shares[self.reported :] = tested[self.reported :, None], 0
        m = 1 if spreads is None else len(spreads)
        return Evidence._make(
            (*by_fold, *(p.repeat_interleave(m, -1) / m for p in (votes, shares)))
        ), points

    def fitter(self, entries: Sequence[Entry], rows: Sequence[Rows]) -> ShapeFitter:
        """For each entry on each set of rows."""
        return ShapeFitter(
            self._designs(entries, rows), [shape for _, shape in entries], self.config
        )

    def _designs(self, entries: Sequence[Entry], rows: Sequence[Rows]) -> Design:
        index, mask = pad(rows, max(map(len, rows)), self.design.x.device)
        return self.design.take(index.new_tensor([output for output, _ in entries])).keep(
            index, mask
        )

    def _starts(self, entries: Sequence[Entry]) -> Tensor:
        starts = {
            shape: shape.start(self.design, self.config) for shape in {e.shape for e in entries}
        }
        return torch.stack([starts[shape][output] for output, shape in entries])

    def _bounds(self, entries: Sequence[Entry]) -> Tensor:
        for shape in {entry.shape for entry in entries} - set(self._boxes):
            self._boxes[shape] = shape.bounds(self.design, self.config)
        return torch.stack([self._boxes[shape][:, output] for output, shape in entries], 1)
