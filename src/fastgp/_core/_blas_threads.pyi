from contextlib import AbstractContextManager

one_blas_thread: AbstractContextManager[bool]
