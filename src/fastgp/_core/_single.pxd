from fastgp._core._c cimport fgp_int, fgp_model


cdef const void *lay_out_single(list owner, const fgp_model *model, posterior,
                                bint with_variance) except NULL
cdef fgp_int single_work(fgp_int d, fgp_int n_outputs) noexcept
