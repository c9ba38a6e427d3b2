"""A program without the limits that lie far beyond its other numbers.

Where the optimum is not unique, a simplex method may stop at such a limit, and a value of 1e20
then drowns all that is added to it.
"""

from dataclasses import dataclass, replace

import numpy as np

from lpmdp.numerics.graph import entry_rows
from lpmdp.numerics.program import Basis, Program, Vertex
from lpmdp.support.checks import Array

# In units of a typical value.
_FAR = 1e8


@dataclass(frozen=True)
class Relaxed:
    """Each of `columns` only took up the slack of one of `rows`, and is held at zero."""

    program: Program
    original: Program
    columns: Array
    rows: Array

    def restored(self, vertex: Vertex) -> Vertex:
        original, values = self.original, vertex.values.copy()
        levels = (original.matrix @ values)[self.rows]
        entries = original.matrix.data[original.matrix.indptr[self.columns]]
        sides = original.row_lower[self.rows], original.row_upper[self.rows]
        least, most = np.sort((np.array(sides) - levels) / entries, axis=0)
        own = np.clip(0, original.column_lower, original.column_upper)[self.columns]
        values[self.columns] = np.clip(own, least, most)
        return vertex._replace(values=values)

    def restored_basis(self, basis: Basis | None) -> Basis | None:
        if basis is not None:
            basis = Basis(basis.columns.copy(), basis.rows.copy())
            basis.columns[self.columns], basis.rows[self.rows] = True, False
        return basis


def without_far_limits(program: Program, typical: float) -> Relaxed | None:
    """None where there is no such limit. The relaxed optimum has yet to be checked."""
    limits = program.row_lower, program.row_upper, program.column_lower, program.column_upper
    far = _FAR * typical
    if not any(((np.abs(each) > far) & np.isfinite(each)).any() for each in limits):
        return None
    by_row, by_column = program.sizes.tocsr(), program.matrix
    least_entry = np.full(by_row.shape[0], np.inf)
    np.minimum.at(least_entry, entry_rows(by_row), by_row.data)
    far_level = far * np.maximum(least_entry, 1)
    is_alone = (np.diff(by_column.indptr) == 1) & (program.cost == 0)
    columns = np.flatnonzero(is_alone & (program.column_lower < program.column_upper))
    rows, first = np.unique(by_column.indices[by_column.indptr[columns]], return_index=True)
    is_far = np.abs(np.clip(0, program.row_lower, program.row_upper))[rows] > far_level[rows]
    columns, rows = columns[first][is_far], rows[is_far]
    row_lower, row_upper, lower, upper = (each.copy() for each in limits)
    row_lower[row_lower < -far_level], row_upper[row_upper > far_level] = -np.inf, np.inf
    lower[lower < -far], upper[upper > far] = -np.inf, np.inf
    row_lower[rows], row_upper[rows], lower[columns], upper[columns] = -np.inf, np.inf, 0, 0
    if all(map(np.array_equal, limits, (row_lower, row_upper, lower, upper))):
        return None
    rest = replace(
        program, row_lower=row_lower, row_upper=row_upper, column_lower=lower, column_upper=upper
    )
    return Relaxed(rest, program, columns, rows)
