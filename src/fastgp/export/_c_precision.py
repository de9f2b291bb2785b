"""What differs between C in double and in float. All other text is written for double."""

import re
from dataclasses import dataclass

import numpy as np

from fastgp.export._c_text import comment, define

_LITERAL = re.compile(r"(?<![\w.])(?:\d+\.\d+(?:e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.])")
_LIBM_CALL = re.compile(r"\b(exp2|fabs|floor|log1p|rint|sin|sqrt)\(")
_COMMENT_OR_CODE = re.compile(r"(/\*.*?\*/)", re.DOTALL)
_FLOAT_GUARD = 1e18  # its square is still a float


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
            if value > float(np.finfo(np.float32).max):
                raise ValueError(
                    f"This model needs the constant {value:.3g}, which a float cannot hold. "
                    "Rescale its columns, or export the model that it was compressed from."
                )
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
            f"{number} x, limit, power;",
            "if (sizeof x.value != sizeof x.bits) return exp2(-q);",
            f"x.value = fabs(q), limit.value = {self.bias - 1};",
            f"{self.pattern} keep = 0 - ((x.bits - limit.bits) >> (8 * sizeof x.bits - 1));",
            "x.bits &= keep;",
            "int n = (int)(x.value + 0.5);",
            "double r = x.value - (double)n, r2 = r * r;",
            f"double p = {pairs[-1]};",
            *(f"p = p * r2 + ({pair});" for pair in reversed(pairs[:-1])),
            f"power.bits = (({self.pattern})({self.bias} - n) << {self.mantissa}) & keep;",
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
