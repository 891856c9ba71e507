"""Numbers with either decimal mark and any thousands mark."""

import math
import re
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from epijax._tools.reading.text import key, quoted

if TYPE_CHECKING:
    import pandas as pd

_MISSING = {"", ".", "..", "...", "-", "--", "–", "—", ":", "*", "?", "x", "na", "n/a", "n.a.", "nan", "null"}
_MISSING |= {
    "<na>",
    "none",
    "missing",
    "#n/a",
    "#na",
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
    "#name?",
    "#null!",
}


def _pattern(point: str, thousands: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '’])\d{{3}}(?:(?P=mark)\d{{3}})*"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+−–]?)(?=[{point}]?\d)(?P<whole>{western}|{indian}|\d*)(?:[{point}](?P<fraction>\d*))?"
        r"(?:[eE](?P<exponent>[-+]?\d{1,3}))?(?P<percent> ?%)?(?<!,)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(text: str) -> bool:
    return bool(_marks_that_fit(text))


def parse_numbers(
    cells: "pd.Series",
    context: Iterable[Iterable[str]],
    *,
    decimal: str | None,
    missing: Collection[object],
    separator: str | None,
    notes: list[str],
) -> "pd.Series":
    """`cells`, indexed by line, as floats. Each group of cells in `context` may show the decimal mark."""
    blanks = _MISSING | {key(mark) for mark in missing}
    texts = cells.drop_duplicates()
    texts = texts[[key(text) not in blanks for text in texts]]
    for line, text in texts.items():
        if not is_number(text):
            raise ValueError(
                f"line {line} has {quoted(text)}, which is not a number. "
                f"Correct it, or pass missing=[{quoted(text)}] to read it as NaN"
            )
    mark = decimal or _decimal_mark(texts, context, separator, notes)
    values = {text: _value(text, mark) for text in texts}
    for line, text in texts.items():
        if not math.isfinite(values[text]):
            raise ValueError(
                f"line {line} has {quoted(text)}, which is no finite number with the decimal mark {mark!r}. "
                "Write every number in one way, or give the right decimal="
            )
    return cells.map(values).astype(float)


def _marks_that_fit(text: str) -> list[str]:
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def _value(text: str, mark: str) -> float:
    if not (parts := _PATTERNS[mark].fullmatch(text)):
        return math.nan
    sign = "" if parts["sign"] in "+" else "-"
    whole = re.sub(r"\D", "", parts["whole"])
    exponent = int(parts["exponent"] or 0) - 2 * bool(parts["percent"])
    return float(f"{sign}{whole}.{parts['fraction'] or 0}e{exponent}")


def _marks_shown(texts: Iterable[str]) -> list[str]:
    """The decimal marks without which some of `texts` would not be numbers, in order of appearance."""
    fitting = (_marks_that_fit(text) for text in dict.fromkeys(texts))
    return list(dict.fromkeys(marks[0] for marks in fitting if len(marks) == 1))


def _decimal_mark(
    texts: "pd.Series", context: Iterable[Iterable[str]], separator: str | None, notes: list[str]
) -> str:
    if shown := _marks_shown(texts):
        return shown[0]
    doubtful = texts[[_value(text, ".") != _value(text, ",") for text in texts]]
    if doubtful.empty:
        return "."
    for group in context:
        if len(shown := _marks_shown(group)) == 1:
            return shown[0]
    text = doubtful.iloc[0]
    found = f"line {doubtful.index[0]} has {quoted(text)}"
    if separator == "," and not any("." in other for other in doubtful):
        notes.append(
            f"{found}, read as {_value(text, '.'):g} since commas also part the cells; decimal= settles it"
        )
        return "."
    raise ValueError(
        f"{found}, which is ambiguous: nothing shows whether that is a decimal mark or a thousands mark. "
        f"Pass decimal='.' to read {_value(text, '.'):g}, or decimal=',' to read {_value(text, ','):g}"
    )
