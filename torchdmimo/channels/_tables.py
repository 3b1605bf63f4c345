"""CSV tables of positions and gains, as spreadsheets save them."""

import re

import torch
from torch import Tensor

from .._files import PathLike
from . import _layout
from ._cells import NUMBER, column_of, counts, numbers_in, read_table, unlabelled

_COORDINATE = re.compile(r"(?:(?:pos|position|rrh|ue)[ _.]?)?(x|y|z|height)(?:[ _/(\[]+(\w+)[)\]]?)?", re.IGNORECASE)
_METRES = ("", "m", "metres", "meters")


def load_positions(path: PathLike, height: float | None = None) -> Tensor:
    """``[count, 3]`` positions in metres from a CSV table with a row each.

    The columns are those headed x, y and z (or height), or else the table's only three. Without a z column,
    ``height`` must be given.

    Example:
        >>> _ = pathlib.Path("sites.csv").write_text("Sites\\nname;y;x\\nroof;1,5;20\\n")
        >>> td.channels.load_positions("sites.csv", height=5.0)
        tensor([[20.0000,  1.5000,  5.0000]], dtype=torch.float64)
    """
    above, rows = read_table(path)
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
        if "z" not in named and len(unlabelled(rows)[0]) > 2 + counts(column_of(rows, 0)):
            raise ValueError(f"{path} has more numeric columns than x and y, but none headed z; name it, or remove it")
    else:
        columns, width = unlabelled(rows)
        numbered = counts(rows[0].cells) or (len(columns) == 3 and counts(column_of(rows, columns[0])))
        if len(columns) not in (2, 3) or numbered or (header and len(header.cells) == width):
            raise ValueError(f"{path}: cannot tell which columns are the coordinates; head them x, y and z")
    positions = numbers_in(path, rows, columns, width)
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
    above, rows = read_table(path)
    if len(rows) > 1 and not NUMBER.fullmatch(rows[0].cells[0]) and counts(rows[0].cells[1:]):
        above, rows = rows[:1], rows[1:]  # Numbered columns, under a corner cell.
    columns, width = unlabelled(rows)
    if above and width < len(above[-1].cells) > 2:
        raise ValueError(f"{path}, line {above[-1].line}: the column {above[-1].cells[-1]!r} has no values")
    if above and len(above[-1].cells) == width > 1 and counts(column_of(rows, 0)):
        columns = columns[1:]
    if len(rows) > 1 and (counts(rows[0].cells) or counts(column_of(rows, columns[0]))):
        raise ValueError(f"{path}: the first row or column counts 1, 2, ...; remove it, or label it with words")
    gain_db = numbers_in(path, rows, columns, width)
    if not over_noise and (gain_db >= 0).any():
        row, column = (gain_db >= 0).nonzero()[0].tolist()
        raise ValueError(
            f"{path}, line {rows[row].line}: a gain of {gain_db[row, column]:g} dB; gains are negative dB, so negate "
            "path losses, convert linear values, or say that they are divided by the noise"
        )
    return 10 ** ((gain_db if axes[0] == "rrh" else gain_db.T) / 10)
