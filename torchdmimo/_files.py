"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import os
import uuid
from pathlib import Path

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


class MissingFileError(FileNotFoundError, ValueError):
    """A path that leads to no file."""


def existing(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if not file.exists():
        raise MissingFileError(f"{file}: no such file")
    if not file.is_file():
        raise ValueError(f"{file} is not a regular file")
    if file.stat().st_size == 0:
        raise ValueError(f"{file} is empty")
    return file


def read_text(path: PathLike, limit: int) -> str:
    """UTF-8, UTF-16 or UTF-32 text with plain line ends. No code page is guessed: other bytes become U+FFFD."""
    file = existing(path)
    if file.stat().st_size > limit:
        raise ValueError(f"{file} has {file.stat().st_size:,} bytes; the limit for such a file is {limit:,}")
    data = file.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def write(path: Path, content: str | bytes) -> None:
    """Replace ``path`` in one step, so that a kill or a full disk leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
