"""What a fit tells of itself."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass
from typing import Any

_WIDTH = 96


@dataclass(frozen=True)
class Training:
    """How a model did on the validation rows.

    Errors are root mean squares over those rows and over the outputs, each output as a share of its
    standard deviation.

    Attributes
    ----------
    start_error : float
        Of the start: the linear model, or the nominal one.
    validation_error : float
        Of the iterate that was kept, which had not been trained on these rows.
    final_error : float
        Of the model, after it was trained on these rows too.
    horizon : int
        The steps of each validation run. It is short if no iterate could predict far, as for a
        chaotic plant, and 1 after training on the prediction error.
    iterations : int
        The Gauss-Newton steps, over all starts.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u = np.random.default_rng(0).uniform(-1, 1, 100)
    >>> training = fastgp.GPNOE(1, 1).fit(u, np.tanh(2 * np.roll(u, 1))).training_
    >>> training.validation_error < training.start_error
    True
    """

    start_error: float
    validation_error: float
    final_error: float
    horizon: int
    iterations: int


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A dynamical model's ``report_``. It prints as a short page, and as HTML in a notebook.

    Attributes
    ----------
    summary : tuple of str
        Sentences on what the model is, and how it validated.
    candidates : tuple of (str, float)
        The models that were compared, the chosen one first, each with its RMSE on rows that it was
        not trained on, as a share of the outputs' standard deviation. `identify` gives that of
        runs through the whole record instead, if it is larger.
    findings : tuple of str
        What was missing in the record, or was set aside.
    doubts : tuple of str
        What to distrust, and the cure.
    ignored_y, ignored_u : ndarray of bool, or a list of them
        True where a sample was missing or set aside, shaped like y and u. None where there was no
        such signal, or no record.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u = np.random.default_rng(0).uniform(-1, 1, 100)
    >>> y = np.tanh(np.roll(u, 1))
    >>> y[40] = np.nan
    >>> np.flatnonzero(fastgp.GPNOE(1, 1).fit(u, y).report_.ignored_y)
    array([40])
    """

    summary: tuple[str, ...]
    candidates: tuple[tuple[str, float], ...] = ()
    findings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    ignored_y: Any = None
    ignored_u: Any = None

    def __repr__(self) -> str:
        lines = textwrap.wrap(" ".join(self.summary), _WIDTH)
        if self.candidates:
            lines += ["", "Validation RMSE, as a share of the output's deviation"]
            lines += [f"  {error:8.3g}  {name}" for name, error in self.candidates]
        for title, items in self._lists():
            lines += ["", title]
            for item in items:
                lines += textwrap.wrap(item, _WIDTH, initial_indent="- ", subsequent_indent="  ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<p>{html.escape(' '.join(self.summary))}</p>"]
        if self.candidates:
            parts.append("<table><tr><th>Model</th><th>Validation RMSE over deviation</th></tr>")
            parts += [
                f"<tr><td>{html.escape(name)}</td><td>{error:.3g}</td></tr>"
                for name, error in self.candidates
            ]
            parts.append("</table>")
        for title, items in self._lists():
            entries = "".join(f"<li>{html.escape(item)}</li>" for item in items)
            parts.append(f"<p><b>{title}</b></p><ul>{entries}</ul>")
        return "\n".join(parts)

    def _lists(self) -> list[tuple[str, tuple[str, ...]]]:
        lists = ("The record", self.findings), ("What to distrust", self.doubts)
        return [(title, items) for title, items in lists if items]
