"""A matrix in text, with complex numbers as MATLAB, Octave, NumPy, pandas and spreadsheets write them."""

import re
from pathlib import Path

import numpy as np

from .._cells import DIGITS, Table, counts, parse_table, table_text
from ._variable import RefusedError, Variable

_PART = rf"(?:{DIGITS}|nan|inf)"
_IMAGINARY = rf"{_PART}?[ij]"
_NUMBER = re.compile(rf"[+-]?(?:{_PART}(?:[+-]{_IMAGINARY})?|{_IMAGINARY})", re.IGNORECASE)
# Each rewrites a spelling toward a+bi, without spaces.
_SPELLINGS = (
    (r"\( *([+-]?(?:[\d.]+(?:e[+-]?\d+)?|nan|inf)) *, *([+-]?(?:[\d.]+(?:e[+-]?\d+)?|nan|inf)) *\)", r"\1+\2i"),
    (r"(?<=[\d.]) ?\* ?1?(?=[ij]\b)", ""),  # 2*i
    (r"(?<=[+-]) ?1?[ij] ?\*? ?([\d.]+(?:e[+-]?\d+)?)", r"\1i"),  # +j2, +1i*2
    (r"\+ ?-", "-"),
    (rf"([\d.]|nan|inf) *([+-]) *(?={_IMAGINARY}\b)", r"\1\2"),
    (rf"\( *({_NUMBER.pattern}) *\)", r"\1"),
)


def _plain(path: Path, text: str) -> str:
    if match := re.search(r"(?m)^\s*\S+e[+-]\d+ +\*\s*$|Columns \d+ through|\.\.\.[,\s]", text):
        raise ValueError(f"{path} is a display, not the whole numbers ({match[0].strip()!r}); save the array itself")
    if re.match(r"\s*\[\s*\[\s*\[", text):
        raise ValueError(f"{path} has more than two axes; save it with numpy.save")
    if re.match(r"\s*\[\s*\[", text):  # NumPy wraps long rows, so only its brackets end one.
        text = re.sub(r"\][\s,]*", "\n", text.replace("\n", " ")).replace("[", "")
    elif re.match(r"\s*\[[\s(]*[-+.\d]", text):
        text = re.sub(r"[\[\]]", "", text).replace(";", "\n")
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    return text


def _spelled_complex(cells: list[str]) -> bool:
    return bool(cells) and all(cell.lower().endswith(("i", "j", "nan")) for cell in cells)


def _data_columns(table: Table) -> list[int]:
    """Leaves out the row and the column of numbers that pandas writes around a matrix."""
    top, below = table.rows[0].cells, [cell for row in table.rows[1:] for cell in row.cells[1:] or row.cells]
    numbers = top if _NUMBER.fullmatch(top[0]) else top[1:]
    if (counts(numbers) or numbers == ["0"]) and _spelled_complex(below):
        table.above.append(table.rows.pop(0))
    rest = [cell for row in table.rows for cell in row.cells[1:]]
    headed = bool(table.above) and len(table.above[-1].cells) == table.width
    indexed = all(map(str.isdecimal, table.column(0))) and (headed or counts(table.column(0)))
    return list(range(1, table.width)) if indexed and _spelled_complex(rest) else table.unlabelled()


def matrix(path: Path) -> Variable:
    try:
        table = parse_table(path, _plain(path, table_text(path)), _NUMBER)
        table.refuse_summary_columns()
        columns = _data_columns(table)
        cells = [cell.lower() for cell in table.cells(columns, table.width)]
        if table.above and table.width < len(header := table.above[-1].cells) > 2:
            raise ValueError(f"{path}, line {table.above[-1].line}: the column {header[-1]!r} has no values")
    except ValueError as error:
        raise RefusedError(str(error)) from None
    if not any(cell.endswith(("i", "j")) for cell in cells):
        raise RefusedError(
            f"{path} holds real numbers only; write a channel's entries as a+bi, or if they are gains in dB, "
            "use load_gains (scenario.gain_table)"
        )
    values = np.array([complex(re.sub("i$", "j", cell)) for cell in cells]).reshape(-1, len(columns))
    dims = tuple(axis or "" for axis in table.axes(columns))
    return Variable(values.shape, "complex", lambda: values, dims=dims if any(dims) else ())
