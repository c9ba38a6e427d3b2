"""A linear program as a matrix, and a point of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpmdp.support.checks import Array


@dataclass(frozen=True)
class Program:
    """Minimise cost·x, with matrix·x between the row bounds and x between the column bounds."""

    cost: Array
    matrix: sparse.csc_array
    row_lower: Array
    row_upper: Array
    column_lower: Array
    column_upper: Array
    integer: Array | np.bool_ = np.False_
    # The rows that balance a flow of probability; in the primal form, the columns that do.
    flow_rows: Array | None = None
    flow_columns: Array | None = None
    row_name: Callable[[int], str] = "row {}".format
    column_name: Callable[[int], str] = "column {}".format

    @cached_property
    def sizes(self) -> sparse.csc_array:
        matrix = self.matrix
        return type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)

    @property
    def has_integers(self) -> bool:
        return bool(self.integer.any())


class Basis(NamedTuple):
    """Which columns, and which rows' slacks, are basic."""

    columns: Array
    rows: Array


class Vertex(NamedTuple):
    """Row duals are d objective / d bound, so a reduced cost is cost - row_duals·matrix."""

    values: Array
    row_duals: Array
    pivots: int = 0


def least_limit(lower: Array, upper: Array) -> Array:
    """The size of the smaller finite bound, or 0 where there is none."""
    return np.nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0.0)
