"""What a new process takes seconds to set up. The fork server does it once for all."""

import gc

import numba

import tests.base.test_processes  # noqa: F401

numba.njit("int64()")(lambda: 0)  # loads the compiler
gc.freeze()
