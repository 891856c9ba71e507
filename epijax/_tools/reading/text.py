"""Tidying the text of a cell, and quoting it in messages."""

import functools
import unicodedata
from collections.abc import Iterable

_MOST_LISTED = 6
_LONGEST_QUOTED = 40


class DataWarning(UserWarning):
    """Something in a data file was left out, assumed or looks like a correction."""


@functools.lru_cache(maxsize=1 << 16)
def tidy(cell: str) -> str:
    """`cell` without stray spaces, invisible characters or full-width forms."""
    if not (cell.isascii() and cell.isprintable()):
        # A footnote mark must not turn 12² into 122.
        plain = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = "".join(
            c for c in unicodedata.normalize("NFC", "".join(plain)) if c.isprintable() or c.isspace()
        )
    return " ".join(cell.split())


def key(name: object) -> str:
    """What two spellings of one name have in common."""
    return tidy(str(name).replace("_", " ")).casefold()


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTED else f"{text[:_LONGEST_QUOTED]}...")


def listed(items: Iterable[str], most: int = _MOST_LISTED) -> str:
    items = list(items)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
