"""Arrays whose memory goes back to the system when they are freed."""

import mmap

import numpy as np

from lpmdp.support.checks import Array

_WORTH_A_MAPPING = 2**20


def returnable_copy(array: Array) -> Array:
    """The C library keeps blocks of some megabytes, and a thousand of those double a peak."""
    if array.nbytes < _WORTH_A_MAPPING:
        return array.copy()
    copy = np.frombuffer(mmap.mmap(-1, array.nbytes), array.dtype)
    copy[:] = array
    return copy
