"""Which candidates `identify` tries, and how far it trains each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fastgp.dynamics._models.noe import GPNOE
from fastgp.dynamics._models.ssm import GPSSM
from fastgp.dynamics._records.spans import count_steps
from fastgp.dynamics._select.candidates import Candidate, Contest, beats, deepened, grown, screened
from fastgp.dynamics._select.linear import needed_lags
from fastgp.dynamics._select.standings import Standings, is_gp, size_of
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.feedback import causal_delays
from fastgp.dynamics._train.validation import FAR
from fastgp.kernels import Constant, Linear

Each = Callable[[Callable[..., Candidate], Sequence[Candidate]], list[Candidate]]


@dataclass(eq=False, kw_only=True)
class Tournament(Standings):
    """`each` runs a task on candidates side by side. `arguments` are those that all models get."""

    each: Each
    arguments: dict[str, Any]
    screens: dict[tuple[str, bool], Candidate] = field(default_factory=dict)  # as they first were
    deep: set[tuple[str, bool]] = field(default_factory=set)  # the keys of those deepened

    @property
    def training(self) -> str:
        return "prediction" if self.is_causal else "simulation"

    def _enter(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Screen those that are new, and return all."""
        wanted = {_key(each): each for each in candidates}
        known = {_key(each) for each in self.tried}
        fresh = [each for key, each in wanted.items() if key not in known]
        fresh = self.each(partial(screened, self.contest), fresh)
        self.tried += fresh
        self.screens |= {_key(each): each for each in fresh}
        return [each for each in self.tried if _key(each) in wanted]

    def _model(
        self, kind: type, *order: int, delays: Sequence[int] | None = None, **more: Any
    ) -> Any:
        delay = _delay(self.delays if delays is None else delays)
        more.setdefault("training", self.training)
        return kind(*order, delay=delay, **more, **self.arguments)

    def regressions(self) -> None:
        """The linear model of high order, stable and not, and those of few lags.

        Long dead times must hold up in the first.
        """
        if self.contest.records.angles:  # Its free slopes would feel a whole turn.
            return
        brief, found = tuple(min(delay, 1) for delay in self.delays), {}
        more: dict[str, Any] = {"training": "one-step", "kernel": Linear(ard=True)}
        for delays in dict.fromkeys([self.delays, brief]):
            n_out, n_in, _ = needed_lags(self.contest.records, delays)
            model = self._model(GPNOE, n_out, n_in, delays=delays, **more)
            (found[delays],) = self._enter([Candidate(model, is_arx=True)])
            if found[delays].was_stabilized:
                self._enter([Candidate(model, is_arx=True, is_stable=False)])
        if all(beats(found[brief], found[self.delays], horizon) for horizon in (1, FAR)):
            self.delays = brief
        self.tried = [each for each in self.tried if each.problem.lags.delays == self.delays]
        most, is_direct = found[self.delays].problem.lags.n_out, 0 in self.delays
        few = [self._model(GPNOE, n, n + is_direct, **more) for n in TUNED.lags if n < most]
        self._enter(Candidate(model, is_arx=True) for model in few)

    def linear_models(self) -> None:
        """State-space models of rising order, while that gains or the regression is far ahead."""
        records = self.contest.records
        n_outputs, delays = records.y.shape[1], [max(d, 1) for d in self.delays]
        for counts in TUNED.hidden_states:
            before, models = self._best_linear_order()[1], []
            for q in filter(self._affords, (n_outputs + count for count in counts)):
                columns = [at for at in range(q + len(delays)) if at not in records.angles]
                dims = columns if records.angles else None
                kernel = Linear(ard=True, dims=dims) if columns else Constant()
                more = {"feedthrough": 0 in self.delays, "kernel": kernel, "optimize": None}
                models.append(self._model(GPSSM, q, delays=delays, **more))
            self._enter(map(Candidate, models))
            after, least = self._best_linear_order()[1], self.least
            is_gaining = after < TUNED.worthwhile * before and max(counts) < TUNED.costly_hidden
            if not is_gaining and after < TUNED.far_behind * least:
                break

    def _affords(self, q: int) -> bool:
        records = self.contest.records
        numbers = count_steps(records.spans(1)) * records.y.shape[1]
        is_long = max(records.lengths) > 4 * q + max(self.delays, default=0)
        return q == records.y.shape[1] or (
            is_long and numbers > TUNED.rows_a_slope * q * (records.y.shape[1] + len(self.delays))
        )

    def _best_linear_order(self) -> tuple[int, float]:
        """The fewest states that do nearly as well as any, and the least error."""
        if all(each.is_arx for each in self.tried):
            return self.contest.records.y.shape[1], float("inf")
        found = self.ranked(lambda each: each.is_linear and not each.is_arx)
        errors = [(each.problem.q, each.error(self.horizon)) for each in found]
        least = errors[0][1]
        return min(q for q, error in errors if TUNED.worthwhile * error <= least), least

    @property
    def _most_lags(self) -> int:
        records = self.contest.records
        columns = min(count_steps(records.spans(1)) // TUNED.rows_a_column, TUNED.most_columns)
        rows = min(records.lengths) - max(self.delays, default=0)
        return min(columns // (records.y.shape[1] + len(self.delays)), rows // 4)

    def gaussian_processes(self) -> None:
        """Both families, from their smallest members up to the order of the linear model."""
        n_outputs, is_direct = self.contest.records.y.shape[1], 0 in self.delays
        order = max(self._best_linear_order()[0], n_outputs + 2) + is_direct
        orders = min(order, n_outputs + TUNED.most_hidden), n_outputs + 1
        models = [self._model(GPSSM, q) for q in orders if self._affords(q)]
        counts = [max(1, min(lags, self._most_lags)) for lags in TUNED.lags]
        shapes = [(lags, lags + (is_direct and lags > 2)) for lags in counts]
        models += [self._model(GPNOE, *shape) for shape in shapes]
        if self.ranked()[0].error(1) < TUNED.clean or not self.delays:
            models.append(self._model(GPNOE, *shapes[0], training="one-step"))
        self._enter(map(Candidate, models))

    def probe(self) -> None:
        """More training for the GPs that cost least. Their second start may find what bends."""
        ranked = self.ranked(lambda each: is_gp(each) and bool(each.searches))
        lagged = [each for each in ranked if isinstance(each.model, GPNOE)]
        outputs = self.contest.records.y.shape[1]
        small = [c for c in ranked if c not in lagged and c.problem.q * outputs <= TUNED.cheap]
        self._deepen([*lagged[:1], *filter(self._has_the_order, small)])

    def _has_the_order(self, candidate: Candidate) -> bool:
        """A GP that starts far behind both kinds lacks states, which no training makes up for."""
        errors: dict[bool, list[float]] = {True: [], False: []}
        for each in self.screens.values():
            errors[each.is_linear].append(each.score(self.horizon).typical)
        usual = max(map(min, errors.values()))
        return candidate.score(self.horizon).typical < TUNED.lacking * usual

    def neighbours(self) -> None:
        """Variants of the best GP, whose small errors can show what a linear model's hid."""
        best, changes = self.ranked(is_gp)[0], []
        model = best.model
        sooner = tuple(max(d - 1, min(d, int(self.is_causal))) for d in self.delays)
        if sooner != self.delays:
            size = "n_in" if isinstance(model, GPNOE) else "n_states"
            more = int(0 not in self.delays)  # To reach as far back as before.
            changes.append({"delay": _delay(sooner), size: getattr(model, size) + more})
        if model.training == "simulation":
            changes.append({"training": "prediction"})
        models = [_changed(model, **change) for change in changes]
        for each in self._promising() if 0 in self.delays else ():
            if isinstance(each.model, GPSSM):
                later, q = _delay([max(d, 1) for d in self.delays]), each.problem.q - 1
                models.append(_changed(each.model, delay=later, feedthrough=True, n_states=q))
        self._enter(Candidate(m) for m in models if self._affords_model(m))

    def semifinals(self) -> None:
        """More training for the best GP of each family that is within reach."""
        self._deepen([self.ranked(is_gp)[0], *self._promising()])

    def _promising(self) -> list[Candidate]:
        """The best GP of each family by its screening, if that came near the best one's.

        Errors after more training would hide those that have not had it yet.
        """

        def error(each: Candidate) -> float:
            return self.screens[_key(each)].error(self.horizon)

        usual = self.ranked(lambda c: is_gp(c) and c.model.training in (self.training, "one-step"))
        usual.sort(key=error, reverse=True)
        best = {(type(each.model), each.model.training): each for each in usual}
        return [c for c in best.values() if error(c) <= TUNED.far_behind * error(usual[-1])]

    def climb(self) -> None:
        """Where GPs are well ahead, their errors show the order better than linear models' did."""
        searched = self.ranked(lambda each: is_gp(each) and each.model.training == self.training)
        simplest = {type(each.model): each for each in sorted(searched, key=size_of, reverse=True)}
        reach = TUNED.hopeful * self._room
        small = list(simplest.values())
        if len(self.contest.folds) > 1:  # A short record affords every GPNOE of one output.
            small += [c for c in searched if isinstance(c.model, GPNOE) and c.problem.q == 1]
        self._deepen([*filter(self._has_the_order, small), *self._leaders(reach, searched)])
        for _ in range(TUNED.climbs):
            leaders = self._leaders(reach, self.ranked(is_gp))
            climbers = [each for each in leaders if each.model.training == self.training]
            larger = [_larger(each.model) for each in climbers if self._may_climb(each)]
            fresh = self._enter(Candidate(m) for m in larger if self._affords_model(m))
            goal = TUNED.worthwhile * self._room * self.least
            self._deepen([*climbers, *leaders[:1], *fresh])
            keys = set(map(_key, fresh))
            if not any(c.error(self.horizon) < goal for c in self.tried if _key(c) in keys):
                break

    def _may_climb(self, candidate: Candidate) -> bool:
        is_long = len(self.contest.records.y) > TUNED.most_rows / 2
        return is_long or isinstance(candidate.model, GPNOE) or candidate.problem.q < TUNED.summit

    @property
    def _room(self) -> float:
        """The ratio of errors that the rows which no round has used yet may make up."""
        share = min(1, len(self.contest.records.y) / (2 * TUNED.most_rows))
        return float(TUNED.hopeful**share)

    def _affords_model(self, model: GPNOE | GPSSM) -> bool:
        if isinstance(model, GPNOE):
            return model.n_out <= max(self._most_lags, 1)
        q = model._count_states(self.contest.records.y.shape[1])
        return q <= self.contest.records.y.shape[1] + TUNED.most_hidden and self._affords(q)

    def final(self) -> None:
        """All rows and centres for the GPs that have a chance."""
        leaders = self._leaders(self._room / TUNED.worthwhile, self.ranked(is_gp))
        hopefuls = [each for each in leaders if each.searches]
        self._replace(sorted(hopefuls, key=lambda each: each.error(self.horizon))[:2], grown)

    def constant(self) -> None:
        """The training mean, which a model without skill can fall far behind."""
        model = self._model(GPNOE, 1, 1, training="one-step", kernel=Constant(), mean="constant")
        self._enter([Candidate(model)])

    def _leaders(self, factor: float, ranked: Sequence[Candidate]) -> list[Candidate]:
        """One of each family and training, if its error is within a factor of the least.

        It is the best, or on a long record a larger one close behind, which gains more from rows.
        """
        groups: dict[tuple[type, str], list[Candidate]] = {}
        for each in ranked:
            groups.setdefault((type(each.model), each.model.training), []).append(each)
        horizon, leaders = self.horizon, []
        for group in groups.values():
            reach = self._room**0.5 * group[0].error(horizon)
            leaders.append(max((c for c in group if c.error(horizon) <= reach), key=size_of))
        return [each for each in leaders if each.error(horizon) < factor * self.least]

    def _deepen(self, candidates: Iterable[Candidate]) -> None:
        fresh = [each for each in dict.fromkeys(candidates) if _key(each) not in self.deep]
        self.deep |= set(map(_key, fresh))
        self._replace(fresh, partial(deepened, self.contest))

    def _replace(self, chosen: Sequence[Candidate], task: Callable[..., Candidate]) -> None:
        self.tried = [each for each in self.tried if each not in chosen] + self.each(task, chosen)


def _delay(delays: Sequence[int]) -> int | list[int]:
    """As a constructor takes them."""
    return list(delays) if len(set(delays)) > 1 else min(delays, default=1)


def _changed(model: Any, **changes: Any) -> Any:
    return type(model)(**model.get_params(deep=False) | changes)


def _larger(model: Any) -> Any:
    """The model with one or two more states, or twice the lags."""
    if isinstance(model, GPNOE):
        more = {"n_out": 2 * model.n_out, "n_in": model.n_in + model.n_out}
    else:
        more = {"n_states": model.n_states + min(2, max(1, model.n_states // 2))}
    return _changed(model, **more)


def _key(candidate: Candidate) -> tuple[str, bool]:
    return repr(candidate.model), candidate.is_stable


def _is_disturbed(causal: Tournament) -> bool:
    """Whether so much is left in the free runs of its linear models that a loop would mislead."""
    for stage in causal.regressions, causal.linear_models:
        stage()
        if any(each.error() < TUNED.disturbed for each in causal.tried):
            return False
    return True


def hold(
    contest: Contest,
    each: Each,
    arguments: dict[str, Any],
    delays: tuple[int, ...],
    has_feedback: bool,
) -> Tournament:
    """The whole tournament."""
    later = causal_delays(contest.records, delays) if has_feedback else delays
    tournament = Tournament(contest, later, is_causal=True, each=each, arguments=arguments)
    if not (has_feedback and _is_disturbed(tournament)):
        tournament = Tournament(contest, delays, each=each, arguments=arguments)
        tournament.regressions()
        tournament.linear_models()
    tournament.gaussian_processes()
    if tournament.lead_of_gps() < 1 / TUNED.worthwhile:
        tournament.probe()
    if tournament.lead_of_gps() > 1 / TUNED.worthwhile or tournament.least > TUNED.disturbed:
        tournament.neighbours()
        tournament.semifinals()
    if tournament.lead_of_gps() > 1 / TUNED.worthwhile**2:
        tournament.climb()
    tournament.final()
    if tournament.least > TUNED.unpredictable and not contest.records.angles:
        tournament.constant()
    return tournament
