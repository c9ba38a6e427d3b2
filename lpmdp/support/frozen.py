"""Read-only containers."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np


def freeze(*values: Any) -> None:
    """Make the arrays among `values` read-only."""
    for value in values:
        if isinstance(value, np.ndarray):
            value.flags.writeable = False


class Deferred(partial[Any]):
    """A value of a FrozenMapping that is computed when it is first read."""


class FrozenMapping(Mapping[str, Any]):
    """Like MappingProxyType, but it can be sent to another process. Its arrays are read-only."""

    _items: dict[str, Any]

    def __init__(self, items: Mapping[str, Any]) -> None:
        held = items._items if isinstance(items, FrozenMapping) else items
        self._items = dict(held)
        freeze(*self._items.values())

    def __getitem__(self, key: str) -> Any:
        if isinstance(value := self._items[key], Deferred):
            self._items[key] = value = value()
            freeze(value)
        return value

    def __contains__(self, key: object) -> bool:
        return key in self._items

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)
