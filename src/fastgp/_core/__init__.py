"""The compiled layer: thin, checked, GIL-free wrappers of the C loops and of BLAS and LAPACK."""
