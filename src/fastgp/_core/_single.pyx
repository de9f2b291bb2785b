"""A compressed posterior, laid out for the float32 loops; see src/csrc/single.h."""

cimport numpy as cnp
from libc.string cimport memcpy

from fastgp._core._arrays cimport allocate, new_indices
from fastgp._core._basis cimport Basis
from fastgp._core._c cimport FGP_BLOCK, fgp_factor, fgp_int, fgp_model, fgp_round_up, fgp_term
from fastgp._core._loops cimport loops

import numpy as np

cnp.import_array()


cdef extern from "single.h" nogil:
    enum:
        FGP_SINGLE_PANEL

    ctypedef struct fgp_single_term:
        int profile, order
        double shape
        float coefficient
        fgp_int n_dims, n_varied
        const fgp_int *dims
        const float *scale
        const float *shift
        const float *centers

    ctypedef struct fgp_single_expansion:
        fgp_int n, n_terms, n_outputs
        const fgp_single_term *terms
        const fgp_int *outputs
        const float *weights
        const float *inverse

    ctypedef struct fgp_single:
        fgp_int d, n_outputs, n_expansions
        const double *origin
        const double *offset
        const float *slope
        const fgp_single_expansion *means
        const fgp_single_expansion *variances

    fgp_int fgp_single_work(fgp_int d, fgp_int n_outputs)


cdef fgp_int single_work(fgp_int d, fgp_int n_outputs) noexcept:
    return fgp_single_work(d, n_outputs)


cdef const float *floats(list owner, values) except NULL:
    """A copy in float32. What overflows is infinite, and sends the loops back to float64."""
    with np.errstate(over="ignore", under="ignore"):
        values = np.ascontiguousarray(values, dtype=np.float32)
    cdef void *out = allocate(owner, values.nbytes)
    memcpy(out, cnp.PyArray_DATA(values), values.nbytes)
    return <const float *>out


cdef object in_blocks(rows):
    """Rows, filled up with zeros to whole blocks."""
    padded = np.zeros((len(rows), fgp_round_up(rows.shape[1], FGP_BLOCK)))
    padded[:, :rows.shape[1]] = rows
    return padded


cdef int describe_term(list owner, fgp_single_term *out, const fgp_term *term, centers,
                       origin) except -1:
    """A term without a factor is a dot product of no columns, with an offset of 1."""
    cdef const fgp_factor *f = term.factors if term.n_factors else NULL
    cdef int dot = loops().find_profile(b"dot")
    cdef fgp_int i, count = f.n_dims if f else 0
    out.profile, out.order, out.shape, out.coefficient = dot, 1, 1, <float>term.coefficient
    if f:
        out.profile, out.order, out.shape = f.profile, f.order, f.shape
    if term.n_factors > 1 or out.profile == loops().find_profile(b"periodic") or (
        out.profile == dot and out.order > 1
    ):
        raise ValueError("The float32 loops take only radial and affine terms.")

    dims = np.array([f.dims[i] for i in range(count)], dtype=np.intp)
    scale = np.array([f.scale[i] * f.gain[i] for i in range(count)])
    columns = centers[:, dims]
    middle = np.array([f.origin[i] for i in range(count)])
    if out.profile != dot and len(centers):
        middle = columns.min(axis=0) / 2 + columns.max(axis=0) / 2
    x = (columns - middle) * scale
    varied = x.any(axis=0)
    order = np.argsort(~varied, kind="stable")
    if out.profile == dot:
        rows = np.vstack([np.full(len(x), out.shape), x.T[varied]])
    else:
        rows = np.vstack([(x * x).sum(axis=1), -2 * x.T[varied]])
    rows = in_blocks(rows)

    out.n_dims, out.n_varied = count, len(rows) - 1
    out.dims = new_indices(owner, dims[order], len(origin))
    out.scale = floats(owner, scale[order])
    out.shift = floats(owner, ((middle - origin[dims]) * scale)[order])
    out.centers = floats(
        owner, rows.reshape(len(rows), rows.shape[1] // FGP_BLOCK, FGP_BLOCK).swapaxes(0, 1)
    )
    return 0


cdef object inverse_panels(factor):
    cdef fgp_int top, n = factor.n, size = fgp_round_up(n, FGP_SINGLE_PANEL)
    columns = np.zeros((size, size))
    columns[:n, :n] = factor.solve(np.eye(n), overwrite=True)
    panels = [np.empty(0)]
    for top in range(0, size, FGP_SINGLE_PANEL):
        panels.append(columns[:top + FGP_SINGLE_PANEL, top:top + FGP_SINGLE_PANEL].ravel())
    return np.concatenate(panels)


cdef const fgp_single_expansion *describe(list owner, posterior, bint for_variance) except NULL:
    cdef fgp_single_expansion *first = <fgp_single_expansion *>allocate(
        owner, len(posterior.expansions) * sizeof(fgp_single_expansion)
    )
    cdef fgp_single_expansion *out = first
    cdef fgp_single_term *terms
    cdef Basis basis
    cdef fgp_int t
    for expansion in posterior.expansions:
        basis = <Basis?>expansion.basis
        out.n, out.n_outputs = basis.c.n, len(expansion.outputs)
        out.n_terms = basis.c.n_terms if for_variance else basis.c.n_curved
        out.outputs = new_indices(owner, expansion.outputs, posterior.n_outputs)
        out.terms = terms = <fgp_single_term *>allocate(owner, out.n_terms * sizeof(terms[0]))
        for t in range(out.n_terms):
            describe_term(owner, terms + t, basis.c.terms + t, basis.centers, posterior.mean.origin)
        if for_variance:
            out.inverse = floats(owner, inverse_panels(expansion.factor))
        else:
            out.weights = floats(owner, in_blocks(expansion.weights))
        out += 1
    return first


cdef const void *lay_out_single(list owner, const fgp_model *model, posterior,
                                bint with_variance) except NULL:
    """An ``fgp_single`` that lives as long as `owner` and `model`, the layout of its mean."""
    cdef fgp_single *out = <fgp_single *>allocate(owner, sizeof(fgp_single))
    cdef fgp_int i, d = model.d, q = model.n_outputs
    if model.callback:
        raise ValueError("The float32 loops take no mean function.")
    out.d, out.n_outputs, out.n_expansions = d, q, model.n_expansions
    out.origin, out.offset, out.slope, out.variances = model.origin, model.offset, NULL, NULL
    if model.slope:
        slope = np.reshape([model.slope[i] for i in range(q * d)], (q, d))
        out.slope = floats(owner, in_blocks(slope.T))
    out.means = describe(owner, posterior.for_mean, False)
    if with_variance:
        out.variances = describe(owner, posterior.for_variance, True)
    return out
