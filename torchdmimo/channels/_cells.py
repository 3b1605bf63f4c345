"""The cells of a text table, as spreadsheets and programs save it."""

import csv
import io
import math
import re
import unicodedata
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import _files
from .._files import PathLike

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|-inf", re.IGNORECASE)

# A spreadsheet's #N/A or #DIV/0!, or a label such as #3, starts no comment.
_COMMENT = re.compile(r"%|```|#(?!(N/A|[A-Z/0]+[!?]|\d+)$)")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median)\W*", re.IGNORECASE)


@dataclass
class Row:
    line: int
    cells: list[str]

    def numbers(self) -> int:
        return sum(bool(NUMBER.fullmatch(cell)) for cell in self.cells)


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    for row in rows:
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    rows = [row for row in rows if row.cells and not _COMMENT.match(row.cells[0])]
    while rows and not any(row.cells[0] for row in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return rows


def read_table(path: PathLike) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data."""
    text = unicodedata.normalize("NFKC", _files.read_text(path, 1 << 26))
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    try:
        # The right delimiter reads the most text as numbers. A lone 1,5 is two of them.
        splits = [_split(text, delimiter) for delimiter in ";\t|, "]
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV table: {error}") from None

    def numeric_text(rows: list[Row]) -> tuple[int, int]:
        numbers = [cell for row in rows for cell in row.cells if NUMBER.fullmatch(cell)]
        return sum(len(cell.replace(",", "")) for cell in numbers), len(numbers)

    rows = max(splits, key=numeric_text)
    widest = max((len(row.cells) for row in rows if row.numbers()), default=0)
    if not widest:
        raise ValueError(f"{path} holds no rows of numbers")
    # A title may mention a number, but it starts with text and is narrower than a row of data.
    first = next(
        i for i, row in enumerate(rows)
        if row.numbers() and (len(row.cells) == widest or row.numbers() > 1 or NUMBER.fullmatch(row.cells[0]))
    )  # fmt: skip
    for row in rows[first:]:
        if _SUMMARY.fullmatch(row.cells[0]):
            raise ValueError(f"{path}, line {row.line}: the row {row.cells[0]!r} is no RRH or UE; remove it")
    return rows[:first], rows[first:]


def numbers_in(path: PathLike, rows: list[Row], columns: list[int], width: int) -> Tensor:
    for row in rows:
        if not max(columns) < len(row.cells) <= width:
            raise ValueError(f"{path}, line {row.line}: {len(row.cells)} cells where the table has {width} columns")
        for column in columns:
            if not NUMBER.fullmatch(row.cells[column]):
                raise ValueError(f"{path}, line {row.line}, column {column + 1}: {row.cells[column]!r} is not a number")
    cells = [(row.line, row.cells[column]) for row in rows for column in columns]
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if commas and any("." in cell for _, cell in cells):
        raise ValueError(
            f"{path}, line {commas[0][0]}: {commas[0][1]!r} has a comma where other numbers have a point; use one"
        )
    if (
        commas
        and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
        and len(commas) < len(cells)
    ):
        raise ValueError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark thousands; use decimal points"
        )
    values = [float(cell.replace(",", ".")) for _, cell in cells]
    if math.inf in values:
        raise ValueError(f"{path}, line {cells[values.index(math.inf)][0]}: a number is too large")
    return torch.tensor(values, dtype=torch.float64).reshape(len(rows), -1)


def column_of(rows: list[Row], column: int) -> list[str]:
    return [cell for row in rows for cell in row.cells[column : column + 1]]


def counts(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def unlabelled(rows: list[Row]) -> tuple[list[int], int]:
    """The columns after a first one of labels, and the table's width."""
    width = len(rows[0].cells)
    labelled = width > 1 and not any(NUMBER.fullmatch(row.cells[0]) for row in rows)
    return list(range(labelled, width)), width
