"""CSV and xlsx files as spreadsheets save them."""

import csv
import datetime
import io
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from cases.arrays import Real
from cases.errors import MAX_MAGNITUDE, MAX_TABLE_BYTES, InputError, shown, suggestion
from cases.files import read_bytes, read_text

DELIMITERS = (",", ";", "\t", "|")
HEADER_SEARCH_ROWS = 30
MAX_BLANK_ROWS = 100_000
NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
PLAIN = re.compile(r"[-a-z0-9_.]*")
REMARKS = ("comment", "comments", "description", "note", "notes", "remark", "remarks")
INVISIBLE = "\ufeff\u200b"

Cells = tuple[int, list[str]]


def folded(text: str) -> str:
    """A column's or an element's name, whatever its case and stray spaces."""
    if PLAIN.fullmatch(text):
        return text
    return re.sub(r"\s*\.\s*", ".", " ".join(text.split())).strip(INVISIBLE).casefold().replace(" ", "_")


class Sheet:
    """A table read row by row. The header is the first row with a cell that `is_column` knows."""

    def __init__(self, path: Path, is_column: Callable[[str], bool]) -> None:
        self.path, self._is_column = path, is_column
        self._delimiter = ";"
        self._marks: dict[str, str] = {}
        self._doubt: InputError | None = None
        self._comma_is_decimal = False
        rows = (row for row in self._open() if any(cell.strip() for cell in row[1]))
        head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
        if not head:
            raise InputError(path, None, "the table is empty")
        at = max(range(len(head)), key=lambda i: (self._known(head[i][1]), -i))
        self.header_row, cells = head[at]
        self._used = [i for i, cell in enumerate(cells) if cell.strip()]
        if at + 1 < len(head) and self._used[0] and "".join(head[at + 1][1][self._used[0] - 1 : self._used[0]]).strip():
            self._used.insert(0, self._used[0] - 1)  # pandas leaves the name of its index column blank.
        self._remarks = [i for i in self._used[1:] if folded(cells[i]) in REMARKS]
        self._used = [i for i in self._used if i not in self._remarks]
        self.header = [folded(cells[i]) for i in self._used]
        self._rows = itertools.chain(head[at + 1 :], rows)
        seen: set[str] = set()
        for column in self.header:
            if column in seen:
                raise self.error(self.header_row, column, "this column appears twice")
            seen.add(column)

    def error(self, row: int, column: str | None, cause: str) -> InputError:
        return InputError(self.path, f"row {row}" + (f", column {shown(column)}" if column else ""), cause)

    def __iter__(self) -> Iterator[Cells]:
        """Each row's number, and its cells under the header."""
        width, whole = self._used[-1] + 1, len(self._used) == self._used[-1] + 1
        count = 0
        for number, cells in self._rows:
            if not whole or len(cells) != width:
                used = {*self._used, *self._remarks}
                for i, cell in enumerate(cells):
                    if i not in used and cell.strip():
                        raise self.error(number, None, f"cell {i + 1}, {shown(cell)}, is under no column name")
                cells = [cells[i] if i < len(cells) else "" for i in self._used]
            count += 1
            yield number, cells
        if not count:
            raise self.error(self.header_row, None, "there are no rows under the header")
        if self._doubt and not self._comma_is_decimal:
            raise self._doubt

    def records(self, known: Sequence[str]) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's number, and its filled cells by column."""
        for column in self.header:
            if column not in known:
                raise self.error(self.header_row, column, "unknown column" + suggestion(column, known))
        for number, cells in self:
            yield number, {key: cell.strip() for key, cell in zip(self.header, cells, strict=True) if cell.strip()}

    def numbers(self, row: int, columns: Sequence[str], cells: list[str]) -> Real:
        """Many cells at once. Rows of plain numbers take a fast path."""
        joined = "\n".join(cells)
        mark = "," if "," in joined else "."
        if list(self._marks) == [mark] and "_" not in joined and (mark == "." or self._plainly_decimal(joined)):
            try:
                values = np.array(cells if mark == "." else joined.replace(",", ".").split("\n"), dtype=float)
                if len(values) == len(cells) and (np.abs(values) <= MAX_MAGNITUDE).all():
                    return values
            except ValueError:
                pass
        return np.array([self.number(row, column, cell) for column, cell in zip(columns, cells, strict=True)])

    def _plainly_decimal(self, joined: str) -> bool:
        return self._comma_is_decimal and "." not in joined

    def number(self, row: int, column: str, cell: str) -> float:
        """A table has one decimal mark, and no thousands separators."""
        text = cell.strip().strip(INVISIBLE).replace("\u2212", "-")
        if not text:
            raise self.error(row, column, "the cell is empty")
        if not NUMBER.fullmatch(text):
            raise self.error(
                row, column, f"{shown(text)} is not a number; write it with no unit or thousands separator"
            )
        for mark in ".,":
            if mark in text:
                self._marks.setdefault(mark, f"{shown(text)} in row {row}")
        if len(self._marks) > 1:
            raise self.error(row, column, f"the decimal mark is unclear: {' and '.join(self._marks.values())}")
        if "," in text and self._delimiter != ";" and MAYBE_THOUSANDS.fullmatch(text):
            cause = f"the comma in {shown(text)} may mark decimals or thousands; write it with a point, or with neither"
            self._doubt = self._doubt or self.error(row, column, cause)
        elif "," in text:
            self._comma_is_decimal = True
        value = float(text.replace(",", "."))
        if not math.isfinite(value) or abs(value) > MAX_MAGNITUDE:
            raise self.error(row, column, f"{shown(text)} is too large")
        return value

    def _known(self, cells: Sequence[str]) -> int:
        return sum(self._is_column(folded(cell)) for cell in cells[:200] if len(cell) < 200)

    def _open(self) -> Iterator[Cells]:
        if self.path.suffix.lower() in (".xlsx", ".xlsm"):
            return self._workbook_rows()
        if self.path.suffix.lower() in (".xls", ".ods"):
            raise InputError(self.path, None, "save this spreadsheet as .xlsx or .csv")
        text = read_text(self.path, MAX_TABLE_BYTES)
        head = [line[:20_000] for line in itertools.islice(filter(str.strip, _lines(text)), HEADER_SEARCH_ROWS)]

        def fit(delimiter: str) -> tuple[int, int]:
            rows = [line.replace('"', "").split(delimiter) for line in head]
            return max(((self._known(row), len(row)) for row in rows), default=(0, 0))

        self._delimiter = max(DELIMITERS, key=fit)
        return self._text_rows(text)

    def _text_rows(self, text: str) -> Iterator[Cells]:
        reader = csv.reader(_lines(text), delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, cells
        except csv.Error as error:
            raise self.error(reader.line_num, None, f"not valid CSV: {error}") from error

    def _workbook_rows(self) -> Iterator[Cells]:
        """The first sheet that has a known column, or else the first."""
        import zipfile

        import openpyxl

        data = io.BytesIO(read_bytes(self.path, MAX_TABLE_BYTES))
        try:
            if sum(part.file_size for part in zipfile.ZipFile(data).infolist()) > 2 * MAX_TABLE_BYTES:
                raise ValueError("it unpacks to more than 4 GB")
            sheets = openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()
            heads = (sheet.iter_rows(max_row=HEADER_SEARCH_ROWS, values_only=True) for sheet in sheets)
            fits = [any(self._known([_text(cell) for cell in row]) for row in head) for head in heads]
            blank = 0
            for number, row in enumerate(sheets[fits.index(any(fits))].iter_rows(values_only=True), start=1):
                blank = 0 if row else blank + 1
                if blank > MAX_BLANK_ROWS:
                    raise ValueError(f"it has more than {MAX_BLANK_ROWS:,} blank rows in a run")
                yield number, [_text(cell) for cell in row]
        except Exception as error:  # openpyxl reports a damaged file through many kinds of exception.
            raise InputError(self.path, None, f"not a readable workbook ({error})") from error


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        rounded = cell + datetime.timedelta(milliseconds=500)
        return rounded.isoformat(" ", "seconds" if rounded.second else "minutes")
    return "" if cell is None else str(cell)
