"""Reading the cells of a CSV or Excel file as people save it."""

import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from lpmdp.errors import ModelError, unknown
from lpmdp.support.files import PathLike
from lpmdp.support.spreadsheets import FORMULA, openpyxl
from lpmdp.support.text import read_bytes, read_text

EXCEL_SUFFIXES = (".xlsx", ".xlsm")
_DELIMITERS = ",;\t|"

IsHeader = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Sheet:
    """Cells under normalised headers. Text is trimmed, and an empty cell is None."""

    cells: pd.DataFrame
    # What goes before a row's index in a message.
    source: str
    delimiter: str | None = None
    # A DataFrame's text is known to be text; a file's may be numbers.
    is_typed: bool = False

    def where(self, position: Any) -> str:
        return f"{self.source} {self.cells.index[position]}"


def normalised(header: object) -> str:
    """`Next State`, `next-state` and `next_state` are one name."""
    return re.sub(r"[\s_-]+", "_", str("" if header is None else header).strip().lower())


def read_sheet(
    source: pd.DataFrame | PathLike,
    is_header: IsHeader,
    expected: str,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Sheet:
    """The table under the first row that `is_header`. `expected` describes that row."""
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if any(source.index.names) else source
        frame = frame.set_axis(_distinct(frame.columns, "The table"), axis=1).dropna(how="all")
        return Sheet(frame, "Row", is_typed=True)
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"Expected a DataFrame or a file name, not a {type(source).__name__}.")
    suffix = Path(source).suffix.lower()
    if suffix in (".xls", ".ods", ".numbers"):
        raise ModelError(f"Cannot read {source}: save it as .xlsx or .csv.")
    if suffix in EXCEL_SUFFIXES:
        found = _excel_sheets(source, is_header, sheet)
    else:
        found = _delimited_sheets(source, is_header, encoding)
    if not found:
        raise ModelError(f"{source} has no header row. Expected {expected}.")
    if found[0].cells.empty:
        raise ModelError(f"{source} has a header but no rows.")
    return found[0]


def _delimited_sheets(path: PathLike, is_header: IsHeader, encoding: str | None) -> list[Sheet]:
    text = read_text(path, encoding)

    def records(delimiter: str, strict: bool) -> Iterable[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for row in reader:
                yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise ModelError(f"{path}, line {line}: {error}. Check its quotes.") from None

    def header_width(delimiter: str) -> int:
        rows = ([normalised(cell) for cell in row] for _, row in records(delimiter, False))
        return len(next(filter(is_header, rows), []))

    delimiter = max(_DELIMITERS, key=header_width)
    return _under_header(records(delimiter, True), is_header, f"{path}, line", delimiter)


def _excel_sheets(path: PathLike, is_header: IsHeader, name: str | None) -> list[Sheet]:
    library, content = openpyxl(), read_bytes(path)
    try:
        book = library.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ModelError(f"{path} is not an Excel workbook ({error}).") from None
    if name is not None and name not in book.sheetnames:
        raise unknown("sheet", name, book.sheetnames)
    found = {
        page.title: sheet
        for page in book.worksheets
        if name in (None, page.title)
        for sheet in _under_header(
            enumerate(page.iter_rows(values_only=True), 1),
            is_header,
            f"{path}, sheet {page.title}, row",
        )
    }
    if len(found) > 1:
        raise ModelError(
            f"{path} has a table in several sheets ({', '.join(found)}): name one as sheet."
        )
    return list(found.values())


def _under_header(
    records: Iterable[tuple[int, Sequence[Any]]],
    is_header: IsHeader,
    source: str,
    delimiter: str | None = None,
) -> list[Sheet]:
    header: list[str] | None = None
    rows = {}
    for line, record in records:
        cells = [_clean(cell, guarded=delimiter is not None) for cell in record]
        if header is None:
            names = [normalised(cell) for cell in cells]
            header = _distinct(names, f"{source} {line}") if is_header(names) else None
        elif any(cell is not None for cell in cells):
            cells += [None] * (len(header) - len(cells))
            for name, cell in itertools.zip_longest(header, cells):
                if cell is not None and not name:
                    hint = " If commas are decimal marks, separate with semicolons." * (
                        delimiter == ","
                    )
                    raise ModelError(f"{source} {line}: {cell!r} stands under no header.{hint}")
            rows[line] = list(itertools.compress(cells, header))
    if header is None:
        return []
    columns = [name for name in header if name]
    return [
        Sheet(
            pd.DataFrame(list(rows.values()), list(rows), columns, dtype=object), source, delimiter
        )
    ]


def _clean(cell: object, *, guarded: bool) -> Any:
    if not isinstance(cell, str):
        return cell
    text = unicodedata.normalize("NFC", cell).strip()
    return text[1:] if guarded and text.startswith("'") and FORMULA.match(text) else text or None


def _distinct(headers: Iterable[Any], source: str) -> list[str]:
    names = [normalised(header) for header in headers]
    for name in names:
        if name and names.count(name) > 1:
            raise ModelError(f"{source}: two columns are named {name!r}. Rename or drop one.")
    return names
