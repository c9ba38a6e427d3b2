"""Writing tables to CSV and Excel so that text stays text."""

import csv
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lpmdp.errors import ModelError
from lpmdp.support.checks import plain
from lpmdp.support.files import PathLike, atomic_path

EXCEL_ROWS = 1_048_576
# What a spreadsheet would run as a formula, and the same behind apostrophes that guard it.
FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ModelError("Excel files need openpyxl: install lpmdp's extra 'excel'.") from None
    return openpyxl


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    if Path(path).suffix.lower() == ".xlsx":
        write_excel({"table": table}, path)
    else:
        write_csv(table, path)


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Text is quoted, and gets an apostrophe in front where it looks like a formula."""
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in _rows(table):
            writer.writerow(f"'{c}" if isinstance(c, str) and FORMULA.match(c) else c for c in row)


def write_excel(tables: Mapping[str, pd.DataFrame], path: PathLike) -> None:
    for name, table in tables.items():
        if len(table) >= EXCEL_ROWS:
            raise ModelError(
                f"The table {name!r} has more rows than Excel holds. Write CSV instead."
            )
    book = openpyxl().Workbook(write_only=True)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        for row in _rows(table):
            sheet.append([_excel_cell(sheet, value) for value in row])
    with atomic_path(path) as scratch:
        book.save(scratch)


def _excel_cell(sheet: Any, value: object) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if not (isinstance(value, str) or (isinstance(value, float) and math.isinf(value))):
        return value
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
    cell.data_type, cell.number_format = "s", "@"
    return cell


def _rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    """The header, then each row; a named index becomes the first columns."""
    if any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    yield [str(plain(name)) for name in table.columns]
    for row in table.itertuples(index=False, name=None):
        yield [_cell(plain(value)) for value in row]


def _cell(value: object) -> Any:
    if value is None or value is pd.NA or value != value:
        return None
    return value if isinstance(value, int | float | str) else str(value)
