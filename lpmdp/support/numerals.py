"""Numbers and labels in a sheet's cells, under whichever decimal mark the sheet uses."""

import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lpmdp.errors import ModelError
from lpmdp.support import checks
from lpmdp.support.checks import Array
from lpmdp.support.sheets import Sheet

_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}\s'’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
    )
    for mark, group in ((".", ","), (",", "."))
}


def parse(cell: object, mark: str) -> float | None:
    """The number in a cell, which may be a percentage or a fraction such as 1/3."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Real | np.bool_) else None
    text = cell.replace("−", "-").strip()
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    if fraction := re.fullmatch(r"([+-]?\d+)\s*/\s*([1-9]\d*)", text):
        return float(fraction[1]) / float(fraction[2])
    digits = text.removesuffix("%").rstrip()
    if not _PATTERNS[mark].fullmatch(digits):
        return None
    number = float(re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(mark, "."))
    return number / 100 if text.endswith("%") else number


def decimal_mark(sheet: Sheet, columns: Iterable[str], given: str | None) -> str:
    """The mark that the numbers in these columns show. It is never guessed."""
    if given is not None:
        return checks.choice("decimal mark", given, (".", ","))
    shown: dict[str, str] = {}
    doubtful = None
    for name in columns:
        if pd.api.types.is_numeric_dtype(sheet.cells[name]):
            continue
        column = sheet.cells[name].reset_index(drop=True).drop_duplicates()
        for row, cell in column.items():
            point, comma = parse(cell, "."), parse(cell, ",")
            if (point is None) != (comma is None):
                shown.setdefault("," if point is None else ".", f"{sheet.where(row)} has {cell!r}")
            elif (
                isinstance(cell, str) and point != comma and (sheet.delimiter != "," or "," in cell)
            ):
                doubtful = (
                    doubtful or f"{sheet.where(row)}: {cell!r} could be {point:g} or {comma:g}"
                )
    if len(shown) == 2:
        raise ModelError(f"{shown['.']}, but {shown[',']}. Use one decimal mark throughout.")
    if doubtful and not shown:
        raise ModelError(f'{doubtful}. Say which with decimal="." or decimal=",".')
    return next(iter(shown), ".")


def numbers(sheet: Sheet, name: str, mark: str) -> Array:
    column = sheet.cells[name]
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(column)
        values = np.array([*(parse(cell, mark) for cell in distinct), None], dtype=float)[codes]
    for row in np.flatnonzero(~np.isfinite(values)):
        cell = column.iloc[row]
        fault = "is empty or NaN" if pd.isna(cell) else f"is {cell!r}, not a finite number"
        raise ModelError(f"{sheet.where(row)}: {name} {fault}. Every row needs a number there.")
    return values


def labels(sheet: Sheet, names: Sequence[str], mark: str) -> list[list[Any]]:
    """Columns that share their labels. These become numbers only if all are written as such.

    So `007`, `1e3` and `NA` stay text.
    """
    columns = []
    for name in names:
        for row in np.flatnonzero(sheet.cells[name].isna()):
            hint = (
                " Read files with keep_default_na=False, or pass the file's name." * sheet.is_typed
            )
            raise ModelError(f"{sheet.where(row)}: {name} is empty.{hint}")
        columns.append(sheet.cells[name].tolist())
    if sheet.is_typed:
        return columns
    distinct = {cell for column in columns for cell in column}
    numeric = {cell: _plain_number(cell, mark) for cell in distinct}
    if None in numeric.values():
        return [[str(cell) for cell in column] for column in columns]
    return [[numeric[cell] for cell in column] for column in columns]


def _plain_number(cell: Any, mark: str) -> int | float | None:
    if not isinstance(cell, str):
        return cell if type(cell) in (int, float) else None
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell):
        return int(cell)
    if re.fullmatch(rf"-?[0-9]+[{mark}][0-9]+", cell):
        number = float(cell.replace(mark, "."))
        return number if repr(number) == cell.replace(mark, ".") else None
    return None
