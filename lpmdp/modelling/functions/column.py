"""One variable in many states, which counts as it would in one."""

from typing import Any

import numpy as np

_LARGEST_WHOLE = 2.0**62


class Column(np.ndarray):
    """In NumPy `(x > 0) + (y > 0)` is at most 1, and `2**x` wraps round. Neither raises."""

    def __add__(self, other: Any) -> Any:
        return np.add(self._counted(other), other)

    def __radd__(self, other: Any) -> Any:
        return np.add(other, self._counted(other))

    def __iadd__(self, other: Any) -> Any:
        return self + other if self.dtype == bool else np.add(self, other, out=self)

    def __sub__(self, other: Any) -> Any:
        return np.subtract(self._counted(other), other)

    def __rsub__(self, other: Any) -> Any:
        return np.subtract(other, self._counted(other))

    def __pow__(self, other: Any, modulo: None = None) -> Any:
        return _power(self, other)

    def __rpow__(self, other: Any, modulo: None = None) -> Any:
        return _power(other, self)

    def _counted(self, other: Any) -> Any:
        is_count = self.dtype == bool and np.asarray(other).dtype == bool
        return self.astype(np.int64) if is_count else self


def _power(base: Any, exponent: Any) -> Any:
    if all(np.asarray(each).dtype.kind in "biu" for each in (base, exponent)):
        real = np.float_power(base, exponent)
        if np.any(np.less(exponent, 0)) or (np.abs(real) >= _LARGEST_WHOLE).any():
            return real
    return np.power(base, exponent)
