"""Columns of numbers from a text file, as spreadsheets, instruments and NumPy save it."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

DELIMITERS = ",;\t| "  # the last stands for any run of white space
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.I)
LIKE_A_NUMBER = re.compile(r"\W*(\d|nan\b|inf\b)", re.I)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
MARK = re.compile(r"^\s*(#+|%+|//) *")  # of a comment
COMMENTED_OUT = re.compile(MARK.pattern + NUMBER.pattern)  # a reading, as in "#0.5,1.2"
LABEL = re.compile(r"^[\w ]+: +")  # as in "Columns: x u"
UNIT = re.compile(r" *(\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\])")
RECORD = re.compile(r'((?<![^,;\t|\n])"([^"]|"")*"(?![^,;\t|\n])|.)+')  # a quote may span lines


class Line(NamedTuple):
    number: int
    text: str

    def cells(self, delimiter: str) -> list[str]:
        text = " ".join(self.text.split()) if delimiter == " " else self.text.replace("\n", " ")
        row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in row]


class Header(NamedTuple):
    """One way to take a line for the names of the columns."""

    line: Line
    delimiter: str  # of the rows
    names: list[str]
    columns: list[int]  # those that are asked for

    def values(self, line: Line) -> list[str] | None:
        """A row's cells in those columns, unless it has too few cells or too many."""
        cells = line.cells(self.delimiter)
        if len(cells) < len(self.names) or any(cells[len(self.names) :]):
            return None
        return [cells[column] for column in self.columns]

    def fits(self, line: Line) -> bool:
        return all(map(NUMBER.fullmatch, self.values(line) or [""]))


def read_columns(path: str | Path, *names: str) -> np.ndarray:
    """The named columns, as ``(names, rows)``.

    The header may be a comment, and a name may have a unit in brackets, which is ignored. Comments,
    empty rows, and text above or below the readings are passed over. Any other row must have a
    value for each name of the header, and a number in each of these columns.
    """
    try:
        header, rows = _table(_lines(Path(path).read_bytes()), [name.casefold() for name in names])
        cells = [cell for row in rows for cell in _cells(header, row, names)]
        return _numbers(cells).reshape(-1, len(names)).T
    except csv.Error:
        raise ValueError(f"{path} is not a text file. Save it as CSV.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _lines(data: bytes) -> list[Line]:
    """Those that hold anything. Numbers are ASCII in every code page, so no other byte matters."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    text = re.sub(r"\r\n?", "\n", unicodedata.normalize("NFC", text).replace("\u2212", "-"))
    lines = []
    number, position = 1, 0
    for record in RECORD.finditer(text):
        number += text.count("\n", position, record.start())
        position = record.start()
        if record[0].strip(DELIMITERS + '"\xa0\x1a'):
            lines.append(Line(number, record[0]))
    return lines


def _headers(line: Line, wanted: list[str]) -> Iterator[Header]:
    """The ways in which a line has all the names."""
    text = unicodedata.normalize("NFKC", line.text).casefold()
    for extra in (MARK, UNIT, LABEL):
        text = extra.sub("", text)
    bare = Line(line.number, text)
    if not all(name in text for name in wanted):
        return
    for delimiter in DELIMITERS:
        names = [name.removeprefix("# ") for name in bare.cells(delimiter)]  # quoted or moved
        if set(wanted) <= set(names):
            while not names[-1]:
                names.pop()
            # NumPy writes a header as it is given, whatever it puts between the values.
            for between in dict.fromkeys(delimiter + (DELIMITERS if MARK.match(line.text) else "")):
                yield Header(line, between, names, [names.index(name) for name in wanted])
            return


def _table(lines: list[Line], wanted: list[str]) -> tuple[Header, list[Line]]:
    """The header, and the rows that should be readings."""
    header = _header(lines, wanted)
    for name in wanted:
        if header.names.count(name) > 1:
            raise ValueError(
                f"line {header.line.number} has several columns named {name}. Rename all but one."
            )
    below = [line for line in lines if line.number > header.line.number]
    below = [line for line in below if line.text != header.line.text]
    rows = [line for line in below if not _is_comment(line, header)]
    if any(NUMBER.match(row.text.lstrip()) for row in rows):  # so "#3" is not a label
        rows = [row for row in rows if not COMMENTED_OUT.match(row.text)]
    first = next(filter(header.fits, rows), None)
    begins_with_number = bool(first and LIKE_A_NUMBER.match(first.text))
    for end in (0, -1):
        while rows and _is_text(rows[end], header, begins_with_number):
            rows.pop(end)
    if not rows:
        raise ValueError(f"there are no readings below the header in line {header.line.number}.")
    for line in below:
        if rows[0].number < line.number < rows[-1].number:
            for other in _headers(line, wanted):
                if len(other.names) == len(header.names):
                    raise _rivals(header, other)
    return header, rows


def _header(lines: list[Line], wanted: list[str]) -> Header:
    """A title may have the names too, so the first row of numbers decides between them."""
    candidates: list[Header] = []
    for line in lines:
        fitting = [each for each in candidates if not _is_comment(line, each) and each.fits(line)]
        if fitting:
            fitting = [each for each in fitting if each.delimiter in each.line.text] or fitting
            for other in fitting:
                if other.columns != fitting[0].columns:
                    raise _rivals(fitting[0], other)
            return fitting[0]
        candidates += _headers(line, wanted)
    if not candidates:
        raise ValueError(
            f"there is no header with the columns {', '.join(wanted)}. Save it as CSV, with these "
            "names in a row above the readings."
        )
    # No row fits. The line with the fewest names is least like a title, and its rows will say why.
    return min(candidates, key=lambda each: (len(each.names), each.delimiter not in lines[-1].text))


def _rivals(one: Header, other: Header) -> ValueError:
    return ValueError(
        f"line {one.line.number}, {one.line.text!r:.60}, and line {other.line.number}, "
        f"{other.line.text!r:.60}, could each be the header. Remove one, or split the file."
    )


def _is_comment(line: Line, header: Header) -> bool:
    """A row may begin with a mark too, as "#N/A" and the label "#3" do, but no space follows."""
    mark = MARK.match(line.text)
    if not mark:
        return False
    return mark[0].endswith(" ") or not any(map(NUMBER.fullmatch, header.values(line) or []))


def _is_text(line: Line, header: Header, rows_begin_with_number: bool) -> bool:
    """Whether this is a row of units or a footer, and cannot be a faulty reading."""
    if any(map(LIKE_A_NUMBER.match, header.values(line) or [])) or LIKE_A_NUMBER.match(line.text):
        return False
    return rows_begin_with_number or not re.search(r"\d", line.text)


def _cells(header: Header, row: Line, names: tuple[str, ...]) -> list[tuple[int, str]]:
    """A row's numbers as they are written, each with its line."""
    values = header.values(row)
    if values is None:
        is_short = len(row.cells(header.delimiter)) < len(header.names)
        cure = (
            "Fill in what is missing or remove the row, and write each name as one word."
            if is_short
            else "Name every column. If commas mark decimals, put semicolons between the columns."
        )
        raise ValueError(
            f"line {row.number}, {row.text!r:.60}, has {'fewer' if is_short else 'more'} values "
            f"than the header in line {header.line.number} has names. {cure}"
        )
    for name, cell in zip(names, values, strict=True):
        if not NUMBER.fullmatch(cell) or np.isinf(float(cell.replace(",", "."))):
            raise ValueError(
                f"line {row.number}: {name} is {cell!r}. Write a plain number such as 1234.5, "
                "or remove the row."
            )
    return [(row.number, cell) for cell in values]


def _numbers(cells: list[tuple[int, str]]) -> np.ndarray:
    """A comma marks decimals, where it cannot mark thousands."""
    commas = [(line, cell) for line, cell in cells if "," in cell]
    points = any("." in cell for _, cell in cells)
    if commas and (points or all(THOUSANDS.fullmatch(cell) for _, cell in commas)):
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
            "thousands. Write every number with a decimal point and no grouping."
        )
    return np.array([float(cell.replace(",", ".")) for _, cell in cells])
