"""The Pyomo model as an LP or MPS file that GLPK, CBC and HiGHS all read alike.

Pyomo's writers use parts of each format on which those readers differ. These files have no
OBJSENSE, no ranges, no constant in the objective and no integer variable with default bounds.
"""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpmdp.errors import ModelError
from lpmdp.lp.pyomo.compiler import Compiled, compile_model
from lpmdp.lp.pyomo.forms import Written
from lpmdp.support.files import PathLike, atomic_path
from lpmdp.support.garbage import collector_paused

# CBC reads 100 characters, and a name may gain a prefix and a number.
_LONGEST_NAME = 80
# What some reader takes for a number or a keyword.
_RESERVED = re.compile(
    r"[\d.(]|inf|nan|e\d|(e|(min|max)(imi[sz]e|imum)?|s\.?t\.?|subject|such|bounds?|free|end(ata)?"
    r"|gen(erals?)?|int(egers?)?|bin(ary|aries)?|semis?|sos\d?|name|rows|columns|rhs|ranges|sets"
    r"|obj(sense|name)|[qc]section|qc?matrix|quadobj|indicators|gencons|pwl(obj|nam|con)"
    r"|delayedrows|modelcuts|usercuts)$",
    re.IGNORECASE,
)


def export(model: Any, path: PathLike) -> None:
    """Write a model from `write_model`, as it stands, to an .lp or .mps file."""
    lines = {".lp": _lp_lines, ".mps": _mps_lines}.get(Path(path).suffix.lower())
    if lines is None:
        raise ModelError(f"Cannot export to {path}: the name must end in .lp or .mps.")
    with collector_paused():
        listing = _listing(compile_model(Written.without_rows(model)))
        with atomic_path(path) as scratch, scratch.open("w", encoding="ascii") as file:
            file.writelines(f"{line}\n" for line in lines(listing))


class _Row(NamedTuple):
    name: str
    kind: str  # "E", "L" or "G", as in MPS
    bound: float


class _Column(NamedTuple):
    name: str
    # None where the objective need not mention it.
    cost: float | None
    lower: float
    upper: float
    integer: bool


class _Listing(NamedTuple):
    """A program to minimise, which is the user's times `sign`."""

    rows: list[_Row]
    columns: list[_Column]
    matrix: sparse.csr_array
    sign: float


def _listing(compiled: Compiled) -> _Listing:
    program, name_of = compiled.program, _Names()
    rows, places = [], []
    sides = zip(compiled.rows, program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
    for place, (row, lower, upper) in enumerate(sides):
        # The prefixes are those of Pyomo's own files.
        name, prefix = name_of(row), "r" if math.isfinite(upper - lower) else "c"
        halves = [_Row(f"{prefix}_l_{name}_", "G", lower), _Row(f"{prefix}_u_{name}_", "L", upper)]
        for half in [_Row(f"c_e_{name}_", "E", lower)] if lower == upper else halves:
            if math.isfinite(half.bound):
                rows.append(half)
                places.append(place)
    matrix = program.matrix.tocsr()[np.array(places, dtype=int)]
    # GLPK refuses an integer variable whose bound is a fraction.
    lowers, uppers = program.column_lower, program.column_upper + 0.0
    lowers = np.where(program.integer, np.ceil(lowers - 1e-12 * np.abs(lowers)), lowers)
    uppers = np.where(program.integer, np.floor(uppers + 1e-12 * np.abs(uppers)), uppers)
    mentioned = (program.cost != 0) | (np.bincount(matrix.indices, minlength=len(lowers)) == 0)
    costs = [c if m else None for c, m in zip(program.cost.tolist(), mentioned, strict=True)]
    names, whole = map(name_of, compiled.variables), np.resize(program.integer, len(lowers))
    columns = list(map(_Column, names, costs, lowers.tolist(), uppers.tolist(), whole.tolist()))
    # An LP file also needs a row, and a term in its objective.
    if compiled.offset or not rows or not mentioned.any():
        name = name_of.unused("ONE_VAR_CONSTANT")
        rows.append(_Row(f"c_e_{name}_", "E", 1.0))
        columns.append(_Column(name, float(compiled.offset), 0.0, math.inf, False))
        matrix = sparse.csr_array(sparse.block_diag([matrix, sparse.eye_array(1)]))
    return _Listing(rows, columns, matrix, compiled.sign)


def _lp_lines(listing: _Listing) -> Iterator[str]:
    rows, columns, matrix, sign = listing
    yield from ("min" if sign > 0 else "max", "objective:")
    yield from (f"{sign * each.cost:+} {each.name}" for each in columns if each.cost is not None)
    yield "\ns.t."
    for row, entries in zip(rows, _entries(matrix), strict=True):
        yield f"\n{row.name}:"
        yield from (f"{value:+} {columns[k].name}" for k, value in entries or [(0, 0.0)])
        yield f"{ {'E': '=', 'L': '<=', 'G': '>='}[row.kind] } {row.bound}"
    yield "\nbounds"
    yield from (f" {each.lower} <= {each.name} <= {each.upper:+}" for each in columns)
    if integers := [f" {each.name}" for each in columns if each.integer]:
        yield from ("general", *integers)
    yield "end"


def _mps_lines(listing: _Listing) -> Iterator[str]:
    rows, columns, matrix, sign = listing
    if sign < 0:
        yield "* The model maximises. This file minimises the negated objective instead."
    # Without FREE, CBC takes short names for the fixed format.
    yield from ("NAME lpmdp FREE", "ROWS", " N objective")
    yield from (f" {row.kind} {row.name}" for row in rows)
    yield "COLUMNS"
    for column, entries in zip(columns, _entries(matrix.T.tocsr()), strict=True):
        if column.integer:
            yield " MARKER 'MARKER' 'INTORG'"
        if column.cost is not None:
            yield f" {column.name} objective {column.cost}"
        yield from (f" {column.name} {rows[k].name} {value}" for k, value in entries)
        if column.integer:
            yield " MARKER 'MARKER' 'INTEND'"
    yield "RHS"
    yield from (f" RHS {row.name} {row.bound}" for row in rows)
    yield "BOUNDS"
    for name, _, lower, upper, _ in columns:
        if lower == upper:
            yield f" FX BOUND {name} {lower}"
        elif (lower, upper) == (-math.inf, math.inf):
            yield f" FR BOUND {name}"
        else:
            yield f" MI BOUND {name}" if lower == -math.inf else f" LO BOUND {name} {lower}"
            yield f" PL BOUND {name}" if upper == math.inf else f" UP BOUND {name} {upper}"
    yield "ENDATA"


def _entries(matrix: sparse.csr_array) -> Iterator[list[tuple[int, float]]]:
    entries = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return (entries[start:end] for start, end in pairwise(matrix.indptr.tolist()))


class _Names:
    """Names that LP and MPS readers accept, kept distinct where cleaning makes two alike."""

    def __init__(self) -> None:
        self.taken = {"objective", "MARKER"}

    def __call__(self, member: Any) -> str:
        component = member.parent_component()
        name = component.name
        if component.is_indexed():
            index = member.index()
            name += f"({'_'.join(map(str, index if isinstance(index, tuple) else (index,)))})"
        for symbol, word in (("<=", "le"), (">=", "ge"), ("==", "eq"), ("-", "m")):
            name = name.replace(symbol, word)
        name = re.sub(r"[^A-Za-z0-9_().]", "_", name)[:_LONGEST_NAME]
        return self.unused(f"_{name}" if _RESERVED.match(name) else name)

    def unused(self, wanted: str) -> str:
        name, number = wanted, len(self.taken)
        while name in self.taken:
            name, number = f"{wanted}_{number}", number + 1
        self.taken.add(name)
        return name
