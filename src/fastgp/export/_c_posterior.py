"""A posterior as C: its tables, a function for each kernel, and mean, Jacobian and variance."""

from collections.abc import Iterator

import numpy as np

from fastgp._gp.posterior import Expansion, Posterior
from fastgp.export._c_text import Code, Function, comment, define, indent, number, table
from fastgp.export._parts import Product, Profile, products_of


class ExpansionCode:
    """The C of one expansion. Its private names end in `_<index>`."""

    def __init__(self, expansion: Expansion, index: int, mean_only: bool) -> None:
        self._expansion, self._index, self._mean_only = expansion, index, mean_only
        self._n = len(expansion.centers)
        self._terms = products_of(expansion)
        self._curved = [term for term in self._terms if term.curved and self._n]
        self._profiles = _distinct(self._curved if mean_only else self._terms)

    def definitions(self) -> Iterator[str]:
        """Only what the exported functions use, since compilers warn of the rest."""
        expansion, e = self._expansion, self._index
        if self._mean_only and not self._curved:
            return
        yield comment(f"---- The kernel and data of outputs {list(expansion.outputs)} ----")
        yield from map(self._columns, self._profiles)
        if self._n:  # A sparse model may have none, and C has no empty arrays.
            yield table(f"centers_{e}", expansion.centers)
        if self._curved:
            yield table(f"weights_{e}", expansion.weights)
            yield "/* The terms of k(z, c) that are not affine in z. */\n" + self._kernel(
                f"curved_{e}", self._curved
            )
            yield "/* Adds `weight` times their gradient in z to `out`. */\n" + self._gradient()
        if not self._mean_only:
            yield "/* k(z, c) */\n" + self._kernel(f"kernel_{e}", self._terms)
            for name in ("factor", "correction"):
                if self._n and (factor := getattr(expansion, name)) is not None:
                    yield table(f"{name}_{e}", factor.dense()[np.tri(self._n, dtype=bool)])

    def mean(self) -> list[str]:
        e = self._index
        lines = [f"double k = curved_{e}(z, centers_{e}[j]);"]
        lines += [f"sum[{o}] += weights_{e}[{row}][j] * k;" for row, o in self._outputs()]
        return self._over_centers(lines) if self._curved else []

    def jacobian(self) -> list[str]:
        e = self._index
        lines = [
            f"gradient_{e}(z, centers_{e}[j], weights_{e}[{row}][j], sum[{o}]);"
            for row, o in self._outputs()
        ]
        return self._over_centers(lines) if self._curved else []

    def variance(self) -> list[str]:
        e, (first, *others) = self._index, self._expansion.outputs
        lines = [f"sum[{first}] = kernel_{e}(z, z);"]
        if self._n:
            lines += self._over_centers([f"work[j] = kernel_{e}(z, centers_{e}[j]);"])
            lines += [f"sum[{first}] -= solve_in_place(factor_{e}, {self._n}, work);"]
        else:
            lines += ["(void)work;"]
        if self._n and self._expansion.correction is not None:
            lines += [f"sum[{first}] += solve_in_place(correction_{e}, {self._n}, work);"]
        return lines + [f"sum[{o}] = sum[{first}];" for o in others]

    def _outputs(self) -> Iterator[tuple[int, int]]:
        return enumerate(self._expansion.outputs)

    def _over_centers(self, lines: list[str]) -> list[str]:
        return [f"for (int j = 0; j < {self._n}; j++) {{", *indent(lines), "}"]

    def _columns(self, profile: Profile) -> str:
        scales, anchors = profile.scales, profile.anchors or (0.0,) * len(profile.dims)
        if profile.name != "dot":
            scales = tuple(1 / scale for scale in scales)
        if profile.name == "periodic":
            anchors = tuple(1 / period for period in anchors)
        rows = [
            f"    {{{at}, {number(scale)}, {number(anchor)}}}"
            for at, scale, anchor in zip(profile.dims, scales, anchors, strict=True)
        ]
        name = f"columns_{self._index}_{self._profiles[profile]}"
        return f"static const column {name}[{len(rows)}] = {{\n" + ",\n".join(rows) + "\n};"

    def _geometry(self, profile: Profile, verb: str, *arguments: str) -> str:
        """A call of one of the functions of _runtime.h."""
        geometry = profile.name if profile.name in ("dot", "periodic") else "stationary"
        columns = f"columns_{self._index}_{self._profiles[profile]}, {len(profile.dims)}"
        return f"{geometry}_{verb}({', '.join([columns, 'z, c', *arguments])})"

    def _jets(self, terms: list[Product]) -> Iterator[str]:
        for profile in _distinct(terms):
            i, shape = self._profiles[profile], number(profile.shape)
            offset = f"{shape} + " if profile.name == "dot" else ""
            yield f"double q{i} = {offset}{self._geometry(profile, 'argument')};"
            yield f"jet k{i} = {profile.name}_at(q{i}, {profile.order}, {shape});"

    def _product(self, term: Product, differentiated: int = -1) -> str:
        factors = [
            f"k{self._profiles[profile]}.{'slope' if place == differentiated else 'value'}"
            for place, profile in enumerate(term.profiles)
        ]
        return " * ".join([number(term.coefficient), *factors])

    def _kernel(self, name: str, terms: list[Product]) -> str:
        total = "\n         + ".join(map(self._product, terms))
        body = list(self._jets(terms)) or ["(void)z, (void)c;"]
        signature = f"static double {name}(const double *z, const double *c)"
        return define(signature, [*body, f"return {total};"])

    def _gradient(self) -> str:
        body = list(self._jets(self._curved))
        for profile in _distinct(self._curved):
            by_q = f"by_q{self._profiles[profile]}"
            products = [
                self._product(term, place)
                for term in self._curved
                for place, factor in enumerate(term.profiles)
                if factor == profile
            ]
            body += [f"double {by_q} = " + "\n        + ".join(products) + ";"]
            body += [self._geometry(profile, "gradient", f"weight * {by_q}", "out") + ";"]
        arguments = "const double *z, const double *c, double weight, double *out"
        return define(f"static void gradient_{self._index}({arguments})", body)


def _distinct(terms: list[Product]) -> dict[Profile, int]:
    """A number for each profile. One that several terms share is evaluated once."""
    profiles = dict.fromkeys(profile for term in terms for profile in term.profiles)
    return {profile: index for index, profile in enumerate(profiles)}


def posterior_code(posterior: Posterior, name: str, mean_only: bool) -> Code:
    expansions = [ExpansionCode(e, i, mean_only) for i, e in enumerate(posterior.expansions)]
    offset, slope = posterior.predictor._affine_part()
    definitions = [
        comment("---- The affine part of the mean: offset + slope (z - origin) ----"),
        table("origin", posterior.mean.origin),
        table("offset", offset),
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
            *(line for expansion in expansions for line in expansion.mean()),
            f"{each_output} {{",
            f"    {each_input} sum[o] += slope[o][i] * (z[i] - origin[i]);",
            "}",
            f"{each_output} mean[o] = offset[o] + sum[o];",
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
