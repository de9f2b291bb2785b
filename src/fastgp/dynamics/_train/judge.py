"""Scores iterates by free runs, and remembers the best."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from fastgp._util.typing import Array
from fastgp.dynamics._records.spans import Span, count_steps, cut, overlapping
from fastgp.dynamics._train.iterate import Iterate, free_run, lead_in
from fastgp.dynamics._train.shooting import Plant

LONGEST = 2048
_SHORTER = (128, 32, 8, 1)
_FEWEST_RUNS = 4
_MOST_SHORT_RUNS = 200
_SKILL = 0.5  # An error below this share of the spread predicts the plant.
_ASTRAY = 2.0  # A long run with more error than this is not even of the right size.


class Scorer:
    """The free-run error on some blocks of steps, as a share of the outputs' spread.

    At the longest horizon, runs start at several places of the records and pass through the
    blocks. At shorter ones, they lie within the blocks.
    """

    def __init__(self, plant: Plant, blocks: Sequence[Span]) -> None:
        self.plant, self._blocks = plant, blocks
        self._label = np.zeros(len(plant.records.y), dtype=np.intp)  # 0 outside the blocks
        for index, (start, steps) in enumerate(blocks, start=1):
            self._label[start : start + steps] = index
        whole = cut(plant.spans, LONGEST)
        if len(whole) < _FEWEST_RUNS:
            stride = -(-count_steps(plant.spans) // _FEWEST_RUNS)
            whole = overlapping(plant.spans, max(stride, _SHORTER[0]), LONGEST)
        self._passes = [span for span in whole if self._label[span.start :][: span.steps].any()]
        longest, widest = (max(span.steps for span in spans) for spans in (self._passes, blocks))
        self.horizons = [longest, *(h for h in _SHORTER if h < min(longest, widest))]

    def spans(self, horizon: int) -> tuple[list[Span], int]:
        """The runs for a horizon, and how many of their first steps only set a hidden state."""
        if horizon >= self.horizons[0]:
            return self._passes, lead_in(self.plant, self.horizons[0])
        lead = lead_in(self.plant, max(block.steps for block in self._blocks))
        spans = cut(self._blocks, horizon + lead)
        return spans[:: 1 + len(spans) // _MOST_SHORT_RUNS], lead

    def __call__(self, iterate: Iterate, horizon: int) -> float:
        """The root mean square of `by_output`."""
        return float(np.sqrt(np.square(self.by_output(iterate, horizon)).mean()))

    def by_output(self, iterate: Iterate, horizon: int) -> Array:
        """The squared mean of the roots of the blocks' RMSEs.

        One block in a range that training never saw then cannot outvote all the others.
        """
        spans, lead = self.spans(horizon)
        run = free_run(self.plant, iterate, spans, lead)
        labels = np.where(run.segments.used[..., 0], self._label[run.segments.rows], 0)
        if labels[:, lead:].any():
            labels[:, :lead] = 0
        squares = np.square(run.errors / self.plant.records.spread).reshape(labels.size, -1)
        counts = np.bincount(labels.ravel())[1:]
        sums = np.array([np.bincount(labels.ravel(), column)[1:] for column in squares.T])
        roots = (sums / np.maximum(counts, 1)) ** 0.25
        return np.asarray(np.average(roots, axis=1, weights=counts) ** 2)


class Judge:
    """Keeps the iterate with the least error over the longest horizon that any can predict.

    An iterate that `veto` objects to does not replace another.
    """

    def __init__(
        self,
        scorer: Scorer,
        horizon: int | None = None,
        veto: Callable[[Iterate], bool] | None = None,
    ) -> None:
        self.scorer, self._forced, self.veto = scorer, horizon, veto
        longest = scorer.horizons[0]
        self._horizons = scorer.horizons if horizon is None else sorted({longest, horizon})[::-1]
        self._best: dict[int, tuple[float, Iterate]] = {}
        self.first: Iterate | None = None

    def __call__(self, iterate: Iterate) -> None:
        self.first = self.first or iterate
        for horizon in self._horizons:
            error = self.scorer(iterate, horizon)
            least = self._best[horizon][0] if horizon in self._best else np.inf
            if error < least:
                if least < np.inf and self.veto is not None and self.veto(iterate):
                    return
                self._best[horizon] = error, iterate
            if horizon == self._horizons[0] and error > max(_ASTRAY, least):
                return
            if min(error, least) <= _SKILL and self._forced is None:
                return

    @property
    def horizon(self) -> int:
        """The longest whose best error is small, or hardly more than that of the others."""
        if self._forced is not None:
            return self._forced
        enough = max(_SKILL, 1.5 * min(error for error, _ in self._best.values()))
        return max(horizon for horizon, (error, _) in self._best.items() if error <= enough)

    @property
    def is_short_sighted(self) -> bool:
        return self.horizon < self._horizons[0]

    @property
    def least_error(self) -> float:
        return self._best[self.horizon][0]

    def least_error_at(self, horizon: int) -> float:
        """The least error over a horizon that is no shorter than the judge's own."""
        nearest = min((h for h in self._best if h >= horizon), default=self._horizons[0])
        return self._best[nearest][0]

    @property
    def best(self) -> Iterate:
        return self._best[self.horizon][1]
