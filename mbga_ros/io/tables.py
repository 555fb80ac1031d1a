"""Tables of numbers as people and spreadsheets save them: points, poses and matches."""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mbga_ros.errors import MbgaError
from mbga_ros.io.text import decode_text, naming, read_bytes

_DELIMITERS = (",", ";", "\t", "|", " ")
_SAMPLE_ROWS = 200  # enough to get past any title, and to tell the dialect
_LONGEST_LINE = 100_000
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*|,\d+)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.A)
_QUANTITY = re.compile(r"[-+(]?\d[\d,.' ]*\)? ?([cm]?m|ft|[dD][-+]\d+)?")
# A spreadsheet's #N/A or #VALUE! is a missing number, and no comment.
_COMMENT = re.compile(r"(?<![^\s\d])(#(?!N/A|[A-Z/0]+[!?])|//|%|```).*")
_MISSING = re.compile(r"#?n[/.]?a\.?|<na>|none|null|nil|missing|\?+|#[A-Z/0]+[!?]", re.I)
_EXCEL_HINT = re.compile(r"\Asep=.$", re.M)
_DECIMAL_COMMA = re.compile(r",(?=\d)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_QUOTED_DECIMAL = re.compile(r'" *([-+]?\d*),(\d+(?:[eE][-+]?\d+)?) *"')
_POSE_SHAPES = {12: (3, 4), 6: (2, 3), 16: (4, 4), 9: (3, 3)}
_LARGEST_INDEX = 2**53  # beyond it a float does not hold every integer

_log = logging.getLogger(__name__)


class Table(NamedTuple):
    """The columns that hold numbers."""

    values: np.ndarray  # (rows, columns) float64
    names: list[str] | None  # from the header, if there is one


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def numeric(self) -> tuple[int, ...]:
        return tuple(i for i, cell in enumerate(self.cells) if _NUMBER.fullmatch(cell))


def read_poses(path: Path) -> np.ndarray:
    """(L, 4, 4) from rows of 12 numbers, or (L, 3, 3) from rows of 6. Whole matrices work too."""
    with naming(path):
        values = parse_table(decode_text(read_bytes(path))).values
        count, width = values.shape
        if width in (3, 4) and count % width == 0:
            values, width = values.reshape(-1, width * width), width * width
        if width not in _POSE_SHAPES:
            raise MbgaError(
                f"its rows have {width} numbers. Give a row for each input: "
                "12 numbers (3x4, row-major), or 6 (2x3) in 2D"
            )
        rows, columns = _POSE_SHAPES[width]
        poses = np.tile(np.eye(columns), (len(values), 1, 1))
        poses[:, :rows] = values.reshape(-1, rows, columns)
        return poses


def read_matches(path: Path) -> np.ndarray:
    """(M, L) point indices: a row for each match, a column for each input."""
    with naming(path):
        values = parse_table(decode_text(read_bytes(path))).values
        is_index = (values == np.round(values)) & (np.abs(values) < _LARGEST_INDEX)
        if not is_index.all():
            row, column = np.argwhere(~is_index)[0]
            raise MbgaError(
                f"match {row + 1} has {values[row, column]:g}, which is not a point's index. "
                "Give whole numbers, counted from 0"
            )
        return values.astype(np.int64)


def parse_table(original: str) -> Table:
    """Find the delimiter, decimal mark, title and header of a text, and read its numbers."""
    text = _EXCEL_HINT.sub("", original)
    if any(mark in text for mark in "#/%`"):
        text = _COMMENT.sub("", text)
    delimiter = max(_DELIMITERS, key=lambda candidate: _suitability(text, candidate))
    sample = list(islice(_rows(text, delimiter), _SAMPLE_ROWS))
    if _is_numbered_header(sample):
        lines = text.split("\n", sample[0].line)
        values = parse_table("\n" * sample[0].line + lines[-1]).values
        return Table(values if sample[0].cells[0] else values[:, 1:], None)
    shapes = Counter(shape for row in reversed(sample) if (shape := row.numeric()))
    if not shapes:
        raise MbgaError("it has no rows of numbers. Give one row a line, such as 1.5 -2 0.25")
    columns = shapes.most_common(1)[0][0]
    body = next(i for i, row in enumerate(sample) if _is_data(row, columns, i == 0))
    # A column of labels is left out, but never one of numbers in a spelling that we do not read.
    quantities = {i for i, cell in enumerate(sample[body].cells) if _QUANTITY.fullmatch(cell)}
    misspelt = quantities - set(sample[body].numeric())
    columns = tuple(sorted({*columns, *misspelt}))
    first = sample[body]
    *titles, rest = text.split("\n", first.line - 1)
    values = _numbers(
        _with_decimal_points(rest, delimiter), delimiter, first, columns, sample[:body]
    )
    _check_count(sample[:body], len(values))
    above = original.split("\n", len(titles))[:-1]
    return Table(values, _names(above, delimiter, first, columns))


def _split(line: str, delimiter: str) -> list[str]:
    if len(line) > _LONGEST_LINE:
        raise MbgaError(f"a line has over {_LONGEST_LINE:,} characters. Give one row a line")
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip().strip("'[]").strip() for cell in cells]
    if delimiter == " ":
        return [cell for cell in cells if cell]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[_Row]:
    for number, line in enumerate(io.StringIO(text), first_line):
        if line.strip(' \t\n,;|"') and (cells := _split(line.rstrip("; \t\n"), delimiter)):
            yield _Row(number, cells)


def _suitability(text: str, delimiter: str) -> tuple[float, int]:
    """The share of cells that are numbers under this delimiter, and then their count."""
    rows = list(islice(_rows(text[: 2 * _LONGEST_LINE], delimiter), _SAMPLE_ROWS))
    numbers = [len(row.numeric()) for row in rows]
    past_titles = len(rows) // 2
    filled = sum(bool(cell) for row in rows[past_titles:] for cell in row.cells)
    return sum(numbers[past_titles:]) / max(filled, 1), sum(numbers)


def _is_numbered_header(sample: list[_Row]) -> bool:
    """Whether the first row is pandas's 0,1,2 for unnamed columns, with or without an index."""
    if len(sample) < 2 or len(sample[0].cells) != len(sample[1].cells):
        return False
    (line, cells), has_index = sample[0], not sample[0].cells[0]
    names = cells[has_index:]
    if len(names) < 2 or names != [str(index) for index in range(len(names))]:
        return False
    if has_index:
        return True
    # pandas writes a decimal point in every float, so only whole numbers leave real doubt.
    is_header = not any(row.cells[0].lstrip("-").isdigit() for row in sample[1:])
    _log.warning(
        "Line %d, %s, is read as %s.",
        line,
        " ".join(names),
        "the columns' numbers. If it is data, write it with decimal points"
        if is_header
        else "data. If it only numbers the columns, as pandas does, remove it",
    )
    return is_header


def _is_data(row: _Row, columns: tuple[int, ...], is_top: bool) -> bool:
    """Tell a first row, even one with a slip in it, from a title or a header."""
    found = row.numeric()
    words = re.findall(r"[^\s,;|]+", " ".join(row.cells))
    if words and all(map(_NUMBER.fullmatch, words)):
        is_count = len(words) == 1 and row.cells[0].isdigit() and len(columns) > 1
        return not is_count
    gaps = [cell for index, cell in enumerate(row.cells) if index not in found]
    if all(_MISSING.fullmatch(cell) or (found and not cell.strip("-")) for cell in gaps):
        return True
    if found[:1] == (0,) and not row.cells[0].isdigit() and len(row.cells) == columns[-1] + 1:
        return True
    shared = len(set(found) & set(columns))
    if columns[0] in found:
        return 2 * shared >= len(columns)
    # A title may hold whole numbers after a word, as "Scan 1 2024" does.
    is_worded = row.cells[0].rstrip(":").isalpha() and all(row.cells[i].isdigit() for i in found)
    enough = max(len(columns) / 2, 1 if len(row.cells) == columns[-1] + 1 else 2)
    return shared >= enough and not (is_top and is_worded)


def _with_decimal_points(text: str, delimiter: str) -> str:
    if delimiter == ",":
        commas = [f"{whole},{part}" for whole, part in _QUOTED_DECIMAL.findall(text)]
        converted = _QUOTED_DECIMAL.sub(r"\1.\2", text) if commas else text
    else:
        commas = re.findall(r"(?<![\w.,])[-+]?[\d.]*,\d+", text) if "," in text else []
        converted = _DECIMAL_COMMA.sub(".", text) if commas else text
    if not commas:
        return text
    points = re.search(r"(?<![\w.])\d+\.\d{3}(?![\w.])", text)
    # A spreadsheet that writes semicolons does so because the comma is its decimal mark.
    could_be_thousands = delimiter != ";" and all(map(_THOUSANDS.fullmatch, commas))
    if points or could_be_thousands:
        raise MbgaError(
            f"{points.group() if points else commas[0]} could hold a decimal mark or a thousands "
            "separator. Save the file with decimal points and no thousands separators"
        )
    return converted


def _numbers(
    text: str, delimiter: str, first: _Row, columns: tuple[int, ...], titles: list[_Row]
) -> np.ndarray:
    if columns == tuple(range(len(first.cells))):
        # The usual file, at numpy's speed. Anything else is read, or faulted, row by row.
        with suppress(ValueError):
            separator = None if delimiter == " " else delimiter
            return np.loadtxt(io.StringIO(text), delimiter=separator, comments=None, ndmin=2)
    repeats = [title.cells for title in titles]
    rows = (row for row in _rows(text, delimiter, first.line) if row.cells not in repeats)
    return np.array([_row_numbers(row, columns) for row in rows])


def _row_numbers(row: _Row, columns: tuple[int, ...]) -> list[float]:
    found = row.numeric()
    if len(row.cells) <= columns[-1] or (found and found[-1] > columns[-1]):
        raise MbgaError(
            f"line {row.line} has {len(found)} numbers where the others have {len(columns)}. "
            "The file may be truncated; mend or remove that line"
        )
    for column in columns:
        if column not in found or "," in row.cells[column]:
            raise MbgaError(
                f"line {row.line}, column {column + 1}: {row.cells[column][:40]!r} is not a "
                "number. Write numbers as in -1234.5, and start a comment with #"
            )
    return [float(row.cells[column]) for column in columns]


def _check_count(titles: list[_Row], rows: int) -> None:
    """A line with one whole number, above the rows, is their count."""
    if titles and len(titles[-1].cells) == 1 and titles[-1].numeric():
        line, (claimed,) = titles[-1]
        if float(claimed.replace(",", ".")) != rows:
            raise MbgaError(
                f"line {line} claims {claimed[:40]} rows, but the file holds {rows}. "
                "It may be truncated; copy it again, or remove that line"
            )


def _names(
    above: list[str], delimiter: str, first: _Row, columns: tuple[int, ...]
) -> list[str] | None:
    """The header: the line above the rows, commented out or not, with a name for each column."""
    headers = []
    for line in above[-_SAMPLE_ROWS:]:
        line = re.sub(r"\s*[(\[][^()\[\]]{1,12}[)\]]", "", line.lstrip("#/% "))  # units
        for separator in (delimiter, *_DELIMITERS):
            cells = [cell.lower() for cell in _split(line, separator)]
            has_axes = {"x", "y"} <= set(cells)
            if len(cells) > columns[-1] and (has_axes or len(cells) <= len(first.cells)):
                headers.append([cells[column] for column in columns])
                break
            if has_axes and separator == "," and all(map(str.isdigit, first.cells[1::2])):
                raise MbgaError(
                    f"its header names {len(cells)} columns, but line {first.line} has "
                    f"{len(first.cells)}. If commas are also its decimal marks, save it with "
                    "semicolons between the columns"
                )
    named = [names for names in headers if "x" in names]
    return (named or headers)[-1] if headers else None
