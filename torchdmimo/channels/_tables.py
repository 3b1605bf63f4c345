"""CSV tables of positions and gains, as spreadsheets save them."""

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
from . import _layout

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|-inf", re.IGNORECASE)
_COORDINATE = re.compile(r"(?:(?:pos|position|rrh|ue)[ _.]?)?(x|y|z|height)(?:[ _/(\[]+(\w+)[)\]]?)?", re.IGNORECASE)

# A spreadsheet's #N/A or #DIV/0!, or a label such as #3, starts no comment.
_COMMENT = re.compile(r"%|```|#(?!(N/A|[A-Z/0]+[!?]|\d+)$)")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median)\W*", re.IGNORECASE)
_METRES = ("", "m", "metres", "meters")


@dataclass
class _Row:
    line: int
    cells: list[str]

    def numbers(self) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)


def _split(text: str, delimiter: str) -> list[_Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    for row in rows:
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    rows = [row for row in rows if row.cells and not _COMMENT.match(row.cells[0])]
    while rows and not any(row.cells[0] for row in rows):
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
    return rows


def _table(path: PathLike) -> tuple[list[_Row], list[_Row]]:
    """The rows above the data, and the data."""
    text = unicodedata.normalize("NFKC", _files.read_text(path, 1 << 26))
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    try:
        # The right delimiter reads the most text as numbers. A lone 1,5 is two of them.
        splits = [_split(text, delimiter) for delimiter in ";\t|, "]
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV table: {error}") from None

    def numeric_text(rows: list[_Row]) -> tuple[int, int]:
        numbers = [cell for row in rows for cell in row.cells if _NUMBER.fullmatch(cell)]
        return sum(len(cell.replace(",", "")) for cell in numbers), len(numbers)

    rows = max(splits, key=numeric_text)
    widest = max((len(row.cells) for row in rows if row.numbers()), default=0)
    if not widest:
        raise ValueError(f"{path} holds no rows of numbers")
    # A title may mention a number, but it starts with text and is narrower than a row of data.
    first = next(
        i for i, row in enumerate(rows)
        if row.numbers() and (len(row.cells) == widest or row.numbers() > 1 or _NUMBER.fullmatch(row.cells[0]))
    )  # fmt: skip
    for row in rows[first:]:
        if _SUMMARY.fullmatch(row.cells[0]):
            raise ValueError(f"{path}, line {row.line}: the row {row.cells[0]!r} is no RRH or UE; remove it")
    return rows[:first], rows[first:]


def _values(path: PathLike, rows: list[_Row], columns: list[int], width: int) -> Tensor:
    for row in rows:
        if not max(columns) < len(row.cells) <= width:
            raise ValueError(f"{path}, line {row.line}: {len(row.cells)} cells where the table has {width} columns")
        for column in columns:
            if not _NUMBER.fullmatch(row.cells[column]):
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


def _column(rows: list[_Row], column: int) -> list[str]:
    return [cell for row in rows for cell in row.cells[column : column + 1]]


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _unlabelled(rows: list[_Row]) -> tuple[list[int], int]:
    """The columns after a first one of labels, and the table's width."""
    width = len(rows[0].cells)
    labelled = width > 1 and not any(_NUMBER.fullmatch(row.cells[0]) for row in rows)
    return list(range(labelled, width)), width


def load_positions(path: PathLike, height: float | None = None) -> Tensor:
    """``[count, 3]`` positions in metres from a CSV table with a row each.

    The columns are those headed x, y and z (or height), or else the table's only three. Without a z column,
    ``height`` must be given.

    Example:
        >>> _ = pathlib.Path("sites.csv").write_text("Sites\\nname;y;x\\nroof;1,5;20\\n")
        >>> td.channels.load_positions("sites.csv", height=5.0)
        tensor([[20.0000,  1.5000,  5.0000]], dtype=torch.float64)
    """
    above, rows = _table(path)
    named: dict[str, int] = {}
    above = [row for row in above if any(cell.strip("()[]").lower() not in _METRES for cell in row.cells)]
    header = next((row for row in reversed(above) if len(row.cells) > 1), None)
    for column, cell in enumerate(header.cells if header else []):
        if match := _COORDINATE.fullmatch(cell):
            axis = match[1].lower().replace("height", "z")
            if (match[2] or "m").lower() not in (*_METRES, "pos", "coord") or axis in named:
                raise ValueError(f"{path}: cannot use the column {cell!r}; give x, y and z once each, in metres")
            named[axis] = column
    if header and {"x", "y"} <= named.keys():
        columns, width = [named[axis] for axis in "xyz" if axis in named], len(header.cells)
        if "z" not in named and len(_unlabelled(rows)[0]) > 2 + _counts(_column(rows, 0)):
            raise ValueError(f"{path} has more numeric columns than x and y, but none headed z; name it, or remove it")
    else:
        columns, width = _unlabelled(rows)
        numbered = _counts(rows[0].cells) or (len(columns) == 3 and _counts(_column(rows, columns[0])))
        if len(columns) not in (2, 3) or numbered or (header and len(header.cells) == width):
            raise ValueError(f"{path}: cannot tell which columns are the coordinates; head them x, y and z")
    positions = _values(path, rows, columns, width)
    if not positions.isfinite().all():
        raise ValueError(f"{path}: positions must be finite")
    if len(columns) == 3:
        return positions
    if height is None:
        raise ValueError(f"{path} has no z column; pass height")
    return torch.nn.functional.pad(positions, (0, 1), value=height)


def load_gains(path: PathLike, layout: str = "rrh ue", *, over_noise: bool = False) -> Tensor:
    """Linear ``[B, K]`` gains from a CSV table in dB, whose rows and columns ``layout`` names.

    ``-inf`` marks a blocked link. Values of 0 dB and more are refused as path losses or linear numbers,
    unless ``over_noise`` says that the gains are divided by the noise.

    Example:
        >>> _ = pathlib.Path("gains.csv").write_text(",UE 1,UE 2\\nRRH 1,-10,-inf\\n")
        >>> td.channels.load_gains("gains.csv")
        tensor([[0.1000, 0.0000]], dtype=torch.float64)
    """
    axes = _layout.parse(layout, ("rrh", "ue"), ("rrh", "ue"))
    above, rows = _table(path)
    if len(rows) > 1 and not _NUMBER.fullmatch(rows[0].cells[0]) and _counts(rows[0].cells[1:]):
        above, rows = rows[:1], rows[1:]  # Numbered columns, under a corner cell.
    columns, width = _unlabelled(rows)
    if above and width < len(above[-1].cells) > 2:
        raise ValueError(f"{path}, line {above[-1].line}: the column {above[-1].cells[-1]!r} has no values")
    if above and len(above[-1].cells) == width > 1 and _counts(_column(rows, 0)):
        columns = columns[1:]
    if len(rows) > 1 and (_counts(rows[0].cells) or _counts(_column(rows, columns[0]))):
        raise ValueError(f"{path}: the first row or column counts 1, 2, ...; remove it, or label it with words")
    gain_db = _values(path, rows, columns, width)
    if not over_noise and (gain_db >= 0).any():
        row, column = (gain_db >= 0).nonzero()[0].tolist()
        raise ValueError(
            f"{path}, line {rows[row].line}: a gain of {gain_db[row, column]:g} dB; gains are negative dB, so negate "
            "path losses, convert linear values, or say that they are divided by the noise"
        )
    return 10 ** ((gain_db if axes[0] == "rrh" else gain_db.T) / 10)
