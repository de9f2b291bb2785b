"""A posterior as C: its tables, a function for each kernel, and mean, Jacobian and variance."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from fastgp._gp.compressed import CompressedPosterior
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._util.typing import Array
from fastgp.export._c_text import Code, Function, comment, define, indent, number, table
from fastgp.export._parts import Product, Profile, products_of

_PADDING = 8  # the largest BLOCK of _runtime.h
_FEW = 24  # centres, below which half a block of padding takes a noticeable time


class ExpansionCode:
    """The C of one expansion. Its private names end in `_<index>`.

    A kernel is straight-line code, with its hyperparameters as literals, and the centres are stored
    column after column. So a loop over the centres is the only loop, and it vectorises.
    """

    def __init__(
        self, expansion: Expansion, index: int, has_mean: bool, has_variance: bool
    ) -> None:
        self._expansion, self._index, self._has_variance = expansion, index, has_variance
        self._n = len(expansion.centers)
        self._stride = self._n + -self._n % _PADDING
        self._terms = products_of(expansion)
        self._curved = [term for term in self._terms if term.curved and self._n and has_mean]
        self._profiles = _distinct(self._terms if has_variance else self._curved)

    def definitions(self) -> Iterator[str]:
        """Only what the exported functions use, since compilers warn of the rest."""
        expansion, e = self._expansion, self._index
        if not self._has_variance and not self._curved:
            return
        yield comment(f"---- The kernel and data of outputs {list(expansion.outputs)} ----")
        if self._n:  # A sparse model may have none, and C has no empty arrays.
            yield table(f"centers_{e}", _padded(expansion.centers.T, "edge").ravel())
        if self._curved:
            yield table(f"weights_{e}", _padded(expansion.weights))
            yield "/* The terms of k(z, c) that are not affine in z. */\n" + self._kernel(
                f"curved_{e}", self._curved
            )
            yield self._add_mean()
            yield self._add_gradient()
        if self._has_variance:
            yield "/* k(z, c) */\n" + self._kernel(f"kernel_{e}", self._terms)
            for name in ("factor", "correction"):
                if self._n and (factor := getattr(expansion, name)) is not None:
                    yield table(f"{name}_{e}", factor.dense().T[np.tri(self._n, dtype=bool).T])

    def mean(self) -> list[str]:
        return [f"add_values_{self._index}(z, sum);"] if self._curved else []

    def jacobian(self) -> list[str]:
        e = self._index
        lines = [f"add_gradient_{e}(z, weights_{e}[{row}], sum[{o}]);" for row, o in self._rows()]
        return lines if self._curved else []

    def variance(self) -> list[str]:
        if not self._has_variance:
            return []
        e, (first, *others) = self._index, self._expansion.outputs
        lines = [f"sum[{first}] = kernel_{e}(z, z, 1);"]
        if self._n:
            across = f"kernel_{e}(z, centers_{e} + j, {self._stride})"
            lines += [f"for (int j = 0; j < {self._n}; j++) work[j] = {across};"]
            lines += [f"sum[{first}] -= solve_in_place(factor_{e}, {self._n}, work);"]
        else:
            lines += ["(void)work;"]
        if self._n and self._expansion.correction is not None:
            lines += [f"sum[{first}] += solve_in_place(correction_{e}, {self._n}, work);"]
        return lines + [f"sum[{o}] = sum[{first}];" for o in others]

    def _rows(self) -> Iterator[tuple[int, int]]:
        return enumerate(self._expansion.outputs)

    def _over_centers(self, lines: list[str]) -> list[str]:
        """The loop that runs `lines` for the centre c, number j + l, which is in lane l."""
        center = f"const double *c = centers_{self._index} + j + l;"
        block = "HALF_BLOCK" if self._n < _FEW and -self._n % _PADDING >= _PADDING / 2 else "BLOCK"
        lanes = [f"for (int l = 0; l < {block}; l++) {{", *indent([center, *lines]), "}"]
        return [f"for (int j = 0; j < {self._n}; j += {block}) {{", *indent(lanes), "}"]

    def _add_mean(self) -> str:
        e = self._index
        lines = [f"double k = curved_{e}(z, c, {self._stride});"]
        lines += [f"lanes[{row}][l] += weights_{e}[{row}][j + l] * k;" for row, _ in self._rows()]
        body = [
            f"double lanes[{len(self._expansion.outputs)}][BLOCK] = {{{{0}}}};",
            *self._over_centers(lines),
            *(f"sum[{o}] += total(lanes[{row}]);" for row, o in self._rows()),
        ]
        return define(f"static void add_values_{e}(const double *z, double *sum)", body)

    def _add_gradient(self) -> str:
        d, lines = self._expansion.centers.shape[1], list(self._jets(self._curved))
        for profile in _distinct(self._curved):
            by_q = f"by_q{self._profiles[profile]}"
            products = [
                self._product(term, place)
                for term in self._curved
                for place, factor in enumerate(term.profiles)
                if factor == profile
            ]
            lines += _sum(f"double {by_q} = weights[j + l] * (", products, ");")
            lines += [f"lanes[{at}][l] += {by_q} * {slope};" for at, _, slope in _columns(profile)]
        body = [
            f"const int stride = {self._stride};",
            f"double lanes[{d}][BLOCK] = {{{{0}}}};",
            *self._over_centers(lines),
            f"for (int i = 0; i < {d}; i++) out[i] += total(lanes[i]);",
        ]
        arguments = "const double *z, const double *weights, double *out"
        return define(f"static void add_gradient_{self._index}({arguments})", body)

    def _jets(self, terms: list[Product]) -> Iterator[str]:
        for profile in _distinct(terms):
            i, shape = self._profiles[profile], number(profile.shape)
            offset = [shape] if profile.name == "dot" else []
            yield from _sum(f"double q{i} = ", offset + [q for _, q, _ in _columns(profile)], ";")
            yield f"jet k{i} = {profile.name}_at(q{i}, {profile.order}, {shape});"

    def _product(self, term: Product, differentiated: int = -1) -> str:
        factors = [
            f"k{self._profiles[profile]}.{'slope' if place == differentiated else 'value'}"
            for place, profile in enumerate(term.profiles)
        ]
        return " * ".join([number(term.coefficient), *factors])

    def _kernel(self, name: str, terms: list[Product]) -> str:
        body = list(self._jets(terms)) or ["(void)z, (void)c, (void)stride;"]
        signature = f"INLINE double {name}(const double *z, const double *c, int stride)"
        return define(signature, [*body, *_sum("return ", list(map(self._product, terms)), ";")])


def _padded(rows: Array, mode: Literal["constant", "edge"] = "constant") -> Array:
    return np.pad(rows, [(0, 0), (0, -rows.shape[1] % _PADDING)], mode)


def _columns(profile: Profile) -> Iterator[tuple[int, str, str]]:
    """For each column: its place, its term of the profile's argument, and that term's slope in z.

    Gaps are taken before they are scaled, so that points far from the origin lose no accuracy.
    """
    for i, (at, scale) in enumerate(zip(profile.dims, profile.scales, strict=True)):
        z, c = f"z[{at}]", f"c[{at} * stride]"
        if profile.name == "dot":
            origin = number(profile.anchors[i])
            slope = f"({number(scale)} * ({c} - {origin}))"
            yield at, f"({z} - {origin}) * {slope}", slope
        elif profile.name == "periodic":
            rate, inverse = 1 / profile.anchors[i], number(1 / scale)
            sine, twice = (f"v_sinpi(({z} - {c}) * {number(k * rate)})" for k in (1, 2))
            height = number(math.pi * rate / scale / scale)
            yield at, f"square({sine} * {inverse})", f"{height} * {twice}"
        else:
            gap = f"({z} - {c}) * {number(1 / scale)}"
            yield at, f"square({gap})", f"({gap}) * {number(2 / scale)}"


def _sum(start: str, terms: list[str], end: str) -> list[str]:
    """A statement with a term on each line."""
    return (start + "\n    + ".join(terms) + end).split("\n")


def _distinct(terms: list[Product]) -> dict[Profile, int]:
    """A number for each profile. One that several terms share is evaluated once."""
    profiles = dict.fromkeys(profile for term in terms for profile in term.profiles)
    return {profile: index for index, profile in enumerate(profiles)}


def posterior_code(posterior: Posterior, name: str, mean_only: bool) -> Code:
    offset, slope = posterior.predictor._affine_part()
    roles = [(e, True, not mean_only) for e in posterior.expansions]
    if isinstance(posterior, CompressedPosterior):  # Its mean needs only some of the centres.
        roles = [(e, True, False) for e in posterior.for_mean.expansions]
        if not mean_only:
            roles += [(e, False, True) for e in posterior.for_variance.expansions]
    expansions = [ExpansionCode(e, i, *wanted) for i, (e, *wanted) in enumerate(roles)]
    definitions = [
        comment("---- The affine part of the mean: intercept + slope (z - origin) ----"),
        table("origin", posterior.mean.origin),
        table("intercept", offset),
        table("slope", slope),
        *(text for expansion in expansions for text in expansion.definitions()),
    ]

    d, q = f"{name}_INPUTS", f"{name}_OUTPUTS"
    each_output, each_input = f"for (int o = 0; o < {q}; o++)", f"for (int i = 0; i < {d}; i++)"
    mean = Function(
        "The posterior mean at the point z.",
        f"void {name}_mean(const double z[{d}], double mean[{q}])",
        [
            f"double sum[{q}] = {{0}};",
            f"{each_output} {{",
            f"    {each_input} sum[o] += slope[o][i] * (z[i] - origin[i]);",
            "}",
            *(line for expansion in expansions for line in expansion.mean()),
            f"{each_output} mean[o] = intercept[o] + sum[o];",
        ],
    )
    jacobian = Function(
        f"The derivatives of the mean: jacobian[o * {d} + i] is that of output o in z[i].",
        f"void {name}_jacobian(const double z[{d}], double jacobian[{q} * {d}])",
        [
            f"double sum[{q}][{d}] = {{{{0}}}}, broken = taint(z, {d});",
            *(line for expansion in expansions for line in expansion.jacobian()),
            f"{each_output} {{",
            f"    {each_input} *jacobian++ = slope[o][i] + sum[o][i] + broken;",
            "}",
        ],
    )
    variance = Function(
        "The posterior variance at z, without the noise. `work` is scratch memory; calls that "
        "run at the same time each need their own.",
        f"void {name}_variance(const double z[{d}], double variance[{q}],\n"
        f"    double work[{name}_WORK])",
        [
            f"double sum[{q}], broken = taint(z, {d});",
            *(line for expansion in expansions for line in expansion.variance()),
            f"{each_output} variance[o] = (sum[o] < 0 ? 0 : sum[o]) + broken;",
        ],
    )
    sizes = {
        "INPUTS": (posterior.d, "numbers in a point z"),
        "OUTPUTS": (posterior.n_outputs, "numbers in a mean"),
    }
    if mean_only:
        return Code(sizes, [], definitions, [mean, jacobian])
    most = max(1, *(len(expansion.centers) for expansion in posterior.expansions))
    sizes["WORK"] = (most, "numbers of scratch memory")
    return Code(sizes, [], definitions, [mean, jacobian, variance])
