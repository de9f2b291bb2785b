"""The sentences of a model's ``report_``."""

from __future__ import annotations

from collections.abc import Sequence

from fastgp.dynamics._records.findings import count_of, label_of
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._report import Report
from fastgp.dynamics._system import System
from fastgp.dynamics._train.assembly import Outcome
from fastgp.dynamics._train.doubts import Doubt
from fastgp.dynamics._train.validation import FAR
from fastgp.kernels._program import flatten

_TRAINED = {
    "simulation": "its free run",
    "prediction": "the prediction error of its filter",
    "one-step": "regression on the measured past",
}


def describe(system: System, is_state_space: bool) -> list[str]:
    """The form of a model."""
    if is_state_space:
        form = f"state-space model (GPSSM) with {count_of(system.q, 'state')}"
    else:
        form = f"output-error model (GPNOE) that reads {count_of(system.n_out, 'past row')} of y"
        form += f" and {system.n_in} of u" if system.delays else ""
    sentences = [f"This is a {'linear' if _is_linear(system) else 'nonlinear'} {form}."]
    for column, delay in enumerate(system.delays):
        name = label_of("u", column, system.input_names, system.n_inputs)
        if delay != 1:
            when = f"after a dead time of {delay} rows" if delay else "at once"
            when += f" ({delay * system.dt:.4g} s)" if delay and system.dt else ""
            sentences.append(f"{name[0].upper() if name != 'u' else 'u'}{name[1:]} acts {when}.")
    if system.feedthrough is not None:
        sentences.append("The inputs also feed through to the outputs directly.")
    return sentences


def _is_linear(system: System) -> bool:
    parts = [flatten(part.kernel, system.posterior.d)[0] for part in system.posterior.expansions]
    return system.posterior.mean.function is None and not any(part.n_curved for part in parts)


def page_of(
    records: Records,
    outcome: Outcome,
    is_state_space: bool,
    training: str,
    doubts: Sequence[Doubt],
    candidates: Sequence[tuple[str, float]],
    remarks: Sequence[str] = (),
) -> Report:
    """`remarks` tell how the model was chosen among the `candidates`."""
    runs = "a free run" if outcome.horizon == FAR else f"{count_of(outcome.horizon, 'step')} ahead"
    rows = (
        "rows that were held out" if outcome.is_held_out else "those same rows, which flatters it"
    )
    rival = "nominal" if outcome.system.posterior.mean.function else "linear"
    beside = f", beside {_percent(outcome.baseline.by_output.mean())} for the {rival} model"
    summary = (
        *describe(outcome.system, is_state_space),
        f"It was trained on {count_of(len(records.y), 'row')}, by {_TRAINED[training]}.",
        f"On {rows}, its error for {runs} is {_percent(outcome.score.by_output.mean())} of the "
        f"output's standard deviation{'' if _is_linear(outcome.system) else beside}.",
        *remarks,
    )
    findings, words = records.findings + records.cures, tuple(doubt.words for doubt in doubts)
    masks = records.ignored_y, records.ignored_u
    return Report(summary, tuple(candidates), findings, words, *masks)


def _percent(share: float) -> str:
    if share < 1e-5:
        return "under 0.001%"
    return f"{100 * share:.3g}%" if share < 10 else "over 1,000%"
