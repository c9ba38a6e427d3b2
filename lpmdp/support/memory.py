"""Many arrays cut from few large blocks of memory."""

import numpy as np
from numpy.typing import DTypeLike

from lpmdp.support.checks import Array

_BLOCK_BYTES = 2**26


class Blocks:
    """A large block comes in large pages, and goes back to the system with its last array.

    Arrays of their own would fault in each small page, and the C library would keep them.
    """

    def __init__(self, kind: DTypeLike) -> None:
        self._free = np.empty(0, kind)

    def room(self, count: int) -> Array:
        """Space to write in, which stays free until it is `taken`."""
        if len(self._free) < count:
            size = max(count, _BLOCK_BYTES // self._free.itemsize)
            self._free = np.empty(size, self._free.dtype)
        return self._free[:count]

    def taken(self, count: int) -> Array:
        """The first entries of the last `room`."""
        array, self._free = self._free[:count], self._free[count:]
        return array

    def copy(self, array: Array) -> Array:
        self.room(len(array))[:] = array
        return self.taken(len(array))
