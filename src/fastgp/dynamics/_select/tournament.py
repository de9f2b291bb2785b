"""Which candidates `identify` tries, in what order, and which of them wins."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fastgp.dynamics._models.noe import GPNOE
from fastgp.dynamics._models.ssm import GPSSM
from fastgp.dynamics._records.spans import count_steps
from fastgp.dynamics._select.candidates import Candidate, Contest, beats, deepened, screened
from fastgp.dynamics._select.linear import needed_lags
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.validation import FAR
from fastgp.kernels import Constant, Linear

Each = Callable[[Callable[..., Candidate], Sequence[Candidate]], list[Candidate]]

_HIDDEN_STATES = ((0, 1), (3, 5), (8, 12), (17,))  # of linear models; a tuple is tried at once
_ROWS_A_COLUMN = 12  # the fewest rows for each column of a GP


@dataclass(eq=False)
class Tournament:
    """`each` runs a task on candidates side by side. `arguments` are those that all models get.

    Where `is_causal`, only training that a closed loop cannot mislead takes part.
    """

    contest: Contest
    each: Each
    arguments: dict[str, Any]
    delays: tuple[int, ...]
    is_causal: bool = False
    tried: list[Candidate] = field(default_factory=list)

    @property
    def horizon(self) -> int:
        """That of the comparison: a free run, unless none has any skill or it would mislead."""
        has_skill = min(each.error() for each in self.tried) < TUNED.unpredictable
        if not self.is_causal and (has_skill or self.delays):
            return FAR
        return 1

    def ranked(self, which: Callable[[Candidate], bool] = lambda _: True) -> list[Candidate]:
        horizon = self.horizon
        return sorted(filter(which, self.tried), key=lambda each: each.error(horizon))

    def winner(self) -> Candidate:
        """The best of each kind must beat the simpler kinds."""
        kinds: list[Callable[[Candidate], bool]] = [
            lambda each: each.is_arx and each.is_stable,
            lambda each: each.is_linear,
            lambda each: True,
        ]
        holder, *others = [best[0] for kind in kinds if (best := self.ranked(kind))]
        for challenger in others:
            holder = challenger if beats(challenger, holder, self.horizon) else holder
        return holder

    def _enter(self, candidates: Iterable[Candidate]) -> None:
        known = {_key(each) for each in self.tried}
        fresh = {key: each for each in candidates if (key := _key(each)) not in known}
        self.tried += self.each(partial(screened, self.contest), list(fresh.values()))

    def _model(
        self, kind: type, *order: int, delays: Sequence[int] | None = None, **more: Any
    ) -> Any:
        delays = self.delays if delays is None else delays
        delay = list(delays) if len(set(delays)) > 1 else min(delays, default=1)
        more.setdefault("training", "prediction" if self.is_causal else "simulation")
        return kind(*order, delay=delay, **more, **self.arguments)

    def regressions(self) -> None:
        """The linear model of high order: stable and not, and without the dead times too."""
        candidates = []
        for delays in dict.fromkeys([self.delays, tuple(min(d, 1) for d in self.delays)]):
            n_out, n_in, _ = needed_lags(self.contest.records, delays)
            model = self._model(
                GPNOE, n_out, n_in, delays=delays, training="one-step", kernel=Linear(ard=True)
            )
            candidates += [Candidate(model, True, is_stable) for is_stable in (True, False)]
        self._enter(candidates)

    def linear_models(self) -> None:
        """State-space models of rising order, until that gains nothing."""
        records = self.contest.records
        n_outputs, delays = records.y.shape[1], [max(d, 1) for d in self.delays]
        for counts in _HIDDEN_STATES:
            before, models = self._best_linear_order()[1], []
            for q in filter(self._affords, (n_outputs + count for count in counts)):
                columns = [at for at in range(q + len(delays)) if at not in records.angles]
                kernel = (
                    Linear(ard=True, dims=columns if records.angles else None)
                    if columns
                    else Constant()
                )
                more = {"feedthrough": 0 in self.delays, "kernel": kernel, "optimize": None}
                models.append(self._model(GPSSM, q, delays=delays, **more))
            self._enter(map(Candidate, models))
            if not self._best_linear_order()[1] < TUNED.worthwhile * before and counts[0] > 3:
                break
            if not self._best_linear_order()[
                1
            ] < TUNED.worthwhile * before and not self._best_linear_order()[
                1
            ] * TUNED.worthwhile > self.ranked()[0].error(self.horizon):
                break

    def _affords(self, q: int) -> bool:
        records = self.contest.records
        numbers = count_steps(records.spans(1)) * records.y.shape[1]
        is_long = max(records.lengths) > 4 * q + max(self.delays, default=0)
        return q == records.y.shape[1] or (
            is_long and numbers > 6 * q * (records.y.shape[1] + len(self.delays))
        )

    def _best_linear_order(self) -> tuple[int, float]:
        """The fewest states that do nearly as well as any, and the least error."""
        found = self.ranked(lambda each: each.is_linear and not each.is_arx)
        errors = [(each.model.n_states, each.error(self.horizon)) for each in found]
        if not errors:
            return self.contest.records.y.shape[1], float("inf")
        return min(q for q, error in errors if TUNED.worthwhile * error <= errors[0][1]), errors[0][
            1
        ]

    def gaussian_processes(self) -> None:
        """Both families, at a few orders."""
        records, order = self.contest.records, self._best_linear_order()[0]
        n_outputs, n_inputs = records.y.shape[1], len(self.delays)
        is_direct = 0 in self.delays
        orders = {
            n_outputs + 1 + is_direct,
            min(max(order, n_outputs + 2) + is_direct, n_outputs + TUNED.most_hidden),
        }
        models = [self._model(GPSSM, q) for q in sorted(orders, reverse=True) if self._affords(q)]
        columns = min(count_steps(records.spans(1)) // _ROWS_A_COLUMN, TUNED.most_columns)
        most = min(
            columns // (n_outputs + n_inputs),
            (min(records.lengths) - max(self.delays, default=0)) // 4,
        )
        for lags in sorted(
            {max(1, min(lags, most)) for lags in (1 if n_outputs > 1 else 2, 4, 8)}, reverse=True
        ):
            models.append(self._model(GPNOE, lags, lags + is_direct))
        if self.ranked()[0].error(1) < TUNED.clean or not n_inputs:
            lags = max(1, min(8, most))
            models.append(self._model(GPNOE, lags, lags + is_direct, training="one-step"))
        self._enter(map(Candidate, models))

    def neighbours(self) -> None:
        """Variants of the best GP, whose small errors can show what a linear model's hid."""
        model = self.ranked(lambda each: not each.is_linear)[0].model
        changes: list[dict[str, Any]] = []
        sooner = tuple(max(d - 1, int(self.is_causal)) for d in self.delays)
        if sooner != self.delays:
            more = (
                {"n_in": model.n_in + 1}
                if isinstance(model, GPNOE)
                else {"n_states": model.n_states + 1}
            )
            changes.append({"delay": self._model(GPNOE, delays=sooner).delay, **more})
        if model.training == "simulation":
            changes.append({"training": "prediction"})
        if 0 in self.delays and isinstance(model, GPSSM):
            later = self._model(GPNOE, delays=[max(d, 1) for d in self.delays]).delay
            changes.append({"delay": later, "feedthrough": True, "n_states": model.n_states - 1})
        params = model.get_params(deep=False)
        models = [type(model)(**params | change) for change in changes]
        self._enter(
            Candidate(m) for m in models if isinstance(m, GPNOE) or self._affords(m.n_states)
        )

    def finals(self) -> None:
        """The rest of training for the best GP of each family."""
        ranked = self.ranked(lambda each: not each.is_linear and bool(each.searches))
        leaders = [
            next((each for each in ranked if type(each.model) is kind), None)
            for kind in (GPSSM, GPNOE)
        ]
        least = self.ranked()[0].error(self.horizon)
        chosen = [
            each
            for each in leaders
            if each and (each is ranked[0] or each.error(self.horizon) < 1.5 * least)
        ]
        self.tried = [each for each in self.tried if each not in chosen] + self.each(
            deepened, chosen
        )


def _key(candidate: Candidate) -> tuple[str, bool]:
    return repr(candidate.model), candidate.is_stable


def hold(
    contest: Contest,
    each: Each,
    arguments: dict[str, Any],
    delays: tuple[int, ...],
    has_feedback: bool,
) -> Tournament:
    """The whole tournament."""
    tournament = Tournament(contest, each, arguments, delays)
    if has_feedback:
        causal = Tournament(contest, each, arguments, tuple(max(d, 1) for d in delays), True)
        if contest.records.angles:
            causal.linear_models()
        else:
            causal.regressions()
        if min(each.error() for each in causal.tried) > TUNED.disturbed:
            tournament = causal
    if not contest.records.angles:
        tournament.regressions()
    tournament.linear_models()
    tournament.gaussian_processes()
    tournament.neighbours()
    tournament.finals()
    return tournament
