"""Private. What this layer offers those above it."""

from . import _formats as formats
from ._load import Stored, read_channels

__all__ = [
    "Stored", "formats", "read_channels",
]  # fmt: skip
