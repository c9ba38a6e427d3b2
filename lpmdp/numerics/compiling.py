"""When to use the compiled kernels, and arrays in the form they take. This imports no Numba."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from scipy import sparse

from lpmdp.support.checks import Array

# Models up to this many states do not wait for a compiler, unless they are solved many times.
COMPILE_ABOVE = 20_000
REPEATED_ABOVE = 2_000

_threshold = ContextVar("compile_above", default=COMPILE_ABOVE)


def worth_compiling(n_states: int) -> bool:
    return n_states > _threshold.get()


@contextmanager
def many_solves() -> Iterator[None]:
    token = _threshold.set(REPEATED_ABOVE)
    try:
        yield
    finally:
        _threshold.reset(token)


def unsigned(indices: Array) -> Array:
    return np.ascontiguousarray(indices, np.int32).view(np.uint32)


def read_only(array: Array) -> Array:
    """Numba would compile again for an array that differs only in being writable."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def arrays_of(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    indptr, indices = unsigned(matrix.indptr), unsigned(matrix.indices)
    return read_only(indptr), read_only(indices), read_only(matrix.data)
