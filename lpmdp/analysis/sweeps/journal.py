"""The record from which a sweep resumes.

It is a file of JSON lines: a header with the format version and a fingerprint of the sweep, then
one line for each finished scenario. A last line that a kill cut short is dropped.
"""

import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import pandas as pd

from lpmdp.analysis.sweeps.fingerprint import fingerprint
from lpmdp.errors import ModelError
from lpmdp.support.files import PathLike, atomic_path
from lpmdp.support.spreadsheets import openpyxl, write_table
from lpmdp.support.text import read_bytes

FORMAT_VERSION = 1


class Journal:
    """Saves each result at once, and keeps the table at `out` nearly up to date."""

    def __init__(self, out: PathLike, sweep: object, table: Callable[[], pd.DataFrame]) -> None:
        self.out, self.path, self.table = Path(out), Path(f"{out}.journal"), table
        if self.out.suffix.lower() not in (".csv", ".xlsx"):
            raise ModelError(f"Cannot write a sweep to {out}: the name must end in .csv or .xlsx.")
        if self.out.suffix.lower() == ".xlsx":
            openpyxl()
        header = {
            "format": "lpmdp-sweep",
            "format_version": FORMAT_VERSION,
            "sweep": fingerprint(sweep),
        }
        if not self.path.exists():
            if self.out.exists():
                raise self._foreign(f"{out} exists, but has no journal beside it")
            with atomic_path(self.path) as scratch:
                scratch.write_text(json.dumps(header) + "\n", encoding="utf-8")
        content = read_bytes(self.path)
        self.whole = content.rfind(b"\n") + 1
        self.saved = self._parse(content[: self.whole].splitlines(), header)
        self.next_table = 0.0

    def __enter__(self) -> Self:
        try:
            self.file = self.path.open("ab")
            self.file.truncate(self.whole)
        except OSError as error:
            raise ModelError(f"Cannot write {self.path}: {error.strerror}.") from None
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()
        write_table(self.table(), self.out)

    def add(self, number: int, result: dict[str, Any]) -> None:
        self.file.write(json.dumps([number, result]).encode() + b"\n")
        self.file.flush()
        os.fsync(self.file.fileno())
        if (started := time.monotonic()) >= self.next_table:
            write_table(self.table(), self.out)
            # Rewriting the table may take a twentieth of the time.
            self.next_table = started + 20 * (time.monotonic() - started)

    def _parse(self, lines: list[bytes], header: dict[str, Any]) -> dict[int, dict[str, Any]]:
        try:
            if json.loads(lines[0]) != header:
                raise self._foreign(f"{self.path} belongs to another sweep")
            return {int(number): dict(result) for number, result in map(json.loads, lines[1:])}
        except ModelError:
            raise
        except (ValueError, TypeError, IndexError):
            raise self._foreign(f"{self.path} is damaged, or is not a sweep's journal") from None

    def _foreign(self, cause: str) -> ModelError:
        return ModelError(
            f"{cause}, so this sweep cannot resume from it. To resume, give the same model, "
            "options and scenarios. Otherwise choose another output path, or delete the old files."
        )
