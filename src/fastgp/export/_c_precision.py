"""What differs between C in double and in float. All other text is written for double."""

import re
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from fastgp._gp.compressed import SINGLE, CompressedPosterior
from fastgp._gp.posterior import Posterior
from fastgp._util.errors import warn
from fastgp.export._c_text import comment, define
from fastgp.export._parts import products_of

_LITERAL = re.compile(r"(?<![\w.])(?:\d+\.\d+(?:e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.])")
_LIBM_CALL = re.compile(r"\b(exp2|fabs|floor|log1p|rint|sin|sqrt)\(")
_COMMENT_OR_CODE = re.compile(r"(/\*.*?\*/)", re.DOTALL)
_FLOAT_LIMITS = 1.2e-38, 3.4e38
_FLOAT_GUARD = 1e18  # its square is still a float
_COARSE = 1e-3  # a rounding that matters, as a share of the range of an output


@dataclass(frozen=True)
class Precision:
    """A C type for all numbers."""

    type: str
    pattern: str  # an unsigned type of the same width
    mantissa: int  # bits
    bias: int  # of the exponent
    polynomial: tuple[float, ...]  # P in 2^-r = 1 + r P(r), from Chebyshev nodes of |r| <= 1/2

    def text(self, code: str, *, guards: bool = False) -> str:
        """Code that was written for double, in this type.

        With `guards`, a constant that is huge or tiny only keeps a formula in range, and moves to
        where it does that for a float.
        """
        if self.type == "double":
            return code

        def literal(match: re.Match[str]) -> str:
            value = float(match[0])
            if guards and value:
                value = min(max(value, 1 / _FLOAT_GUARD), _FLOAT_GUARD)
            if value > _FLOAT_LIMITS[1]:
                _refuse_constant(value)
            return str(np.float32(value)) + "f"

        pieces = _COMMENT_OR_CODE.split(re.sub(r"\bdouble(?=s?\b)", "float", code))
        pieces[::2] = (_LIBM_CALL.sub(r"\1f(", _LITERAL.sub(literal, p)) for p in pieces[::2])
        return "".join(pieces)

    def decay(self) -> str:
        """Takes the place of `v_decay`, whose call to libm would keep a loop scalar."""
        c = [*map(repr, self.polynomial)]
        pairs = [" + r * ".join(c[i : i + 2]) for i in range(0, len(c), 2)]
        number = f"union {{ double value; {self.pattern} bits; }}"
        head = comment(
            "2^-q for q >= 0, as 2^-n 2^-r with n whole and |r| <= 1/2. It has no branch, so loops "
            f"over it vectorise. From q = {self.bias - 1} on, a mask makes it 0."
        )
        body = [
            f"{number} x, limit, big, n, whole, power;",
            "if (sizeof x.value != sizeof x.bits) return exp2(-q);",
            f"x.value = fabs(q), limit.value = {self.bias - 1};",
            f"{self.pattern} keep = 0 - ((x.bits - limit.bits) >> (8 * sizeof x.bits - 1));",
            "x.bits &= keep;",
            f"big.value = {2.0**self.mantissa}; /* A sum with it is rounded to a whole number. */",
            "n.value = x.value + big.value;",
            "n.bits |= big.bits; /* No bit changes here or below, but no term can be cancelled. */",
            "whole.value = n.value - big.value, whole.bits &= keep;",
            "double r = x.value - whole.value, r2 = r * r;",
            f"double p = {pairs[-1]};",
            *(f"p = p * r2 + ({pair});" for pair in reversed(pairs[:-1])),
            f"power.bits = (({self.bias} - n.bits) << {self.mantissa}) & keep;",
            "return (p * r + 1) * power.value;",
        ]
        return f"{head}\n{define('INLINE double decay(double q)', body)}\n#define v_decay decay"


DOUBLE = Precision(
    "double",
    "unsigned long long",
    52,
    1023,
    (
        *(-0.6931471805599453, 0.24022650695910097, -0.0555041086648216, 0.009618129107606888),
        *(-0.0013333558146416936, 0.0001540353044173605, -1.525273382983612e-05),
        *(1.321544258792169e-06, -1.0178062445845774e-07, 7.072585949269223e-09),
        -4.4549605981865186e-10,
    ),
)
FLOAT = Precision(
    "float",
    "unsigned",
    23,
    127,
    (-0.6931472, 0.2402265, -0.05550357, 0.009618083, -0.0013390863, 0.00015453163),
)


def precision_of(posterior: Posterior, mean_only: bool) -> Precision:
    """Float for a model that was compressed to float32, with a warning of what that will cost."""
    if not isinstance(posterior, CompressedPosterior) or posterior.compression.dtype != SINGLE:
        return DOUBLE
    for term in (term for e in posterior.expansions for term in products_of(e) if term.curved):
        if 0 < term.coefficient < _FLOAT_LIMITS[0]:
            _refuse_constant(term.coefficient)
    doubts = []
    if (share := _rounding(posterior)) > _COARSE:
        doubts.append(
            f"rounding its inputs and outputs moves the mean by up to {share:.1%} of its range, "
            "since a column lies far from 0 for its spread. Subtract that offset before the fit."
        )
    if not mean_only and posterior.variance_dtype != SINGLE:
        doubts.append(
            "the variance loses digits, and with it the filter. Pass mean_only=True, or export "
            "the model that it was compressed from."
        )
    if doubts:
        warn(f"This model is written in float, where {' Also, '.join(doubts)}")
    return FLOAT


def _rounding(posterior: CompressedPosterior) -> float:
    """The library takes doubles and centres them, but exported code is handed floats."""
    points = np.vstack([expansion.centers for expansion in posterior.expansions])
    if len(points) < 2:
        return 0.0
    predictor, shape = posterior.for_mean.predictor, (len(points), posterior.n_outputs)
    mean, slopes = np.reshape(predictor.mean(points), shape), predictor.jacobian(points)
    sizes = abs(mean) + (abs(slopes.reshape(*shape, -1)) * abs(points[:, None])).sum(axis=2)
    ranges = np.ptp(mean, axis=0)
    shares = sizes.max(axis=0)[ranges > 0] / ranges[ranges > 0]
    return float(shares.max(initial=0)) * 2.0**-24


def _refuse_constant(value: float) -> NoReturn:
    raise ValueError(
        f"This model needs the constant {value:.3g}, which a float cannot hold. Rescale its "
        "columns, or export the model that it was compressed from."
    )
