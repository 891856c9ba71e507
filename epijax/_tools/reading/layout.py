"""Finding the header, the values and the dates in a sheet, whether it is long or wide."""

import dataclasses
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epijax._core.names import unknown_name
from epijax._tools.reading.dates import WEEK_NAMES, Spelling, is_date, spell
from epijax._tools.reading.files import Sheet
from epijax._tools.reading.numbers import is_number
from epijax._tools.reading.text import key, listed, quoted

if TYPE_CHECKING:
    import pandas as pd

Column = str | int

_HEADER_WITHIN = 200
_SAMPLED_ROWS = 2000
_YEAR = re.compile(r"((mmwr|iso|epi) ?)?(year|yr|yyyy|jahr|ann[ée]e|año|ano|anno|år|jaar)")
_MONTH = re.compile(r"month|mm|monat|mois|m[eê]s|mese|månad|maand")
_DAY = re.compile(r"day|dd|tag|jour|d[ií]a|giorno|dag")
_WEEK = re.compile(rf"\w*? ?(?:{WEEK_NAMES.pattern})( ?(number|num|no\.?|nr\.?))?")
_DATE = re.compile(r"date|datum|data|fecha|dato")
_TIME = re.compile(
    rf"(.* )?(date|\w*datum|fecha)( .*)?|data|t|(time|days?|{_DAY.pattern})\b.*|.*{_WEEK.pattern}"
)


@dataclasses.dataclass(frozen=True)
class Records:
    """Every cell of the wanted quantity. `frame` has its `time`, its `value` and its `row` of `body`."""

    sheet: Sheet
    header: list[str]
    body: "pd.DataFrame"
    frame: "pd.DataFrame"
    time_heading: str
    labels: list[int]  # the columns that are neither time nor value
    is_wide: bool

    def select(self, where: Mapping[str, Any]) -> "pd.DataFrame":
        """The part of `frame` whose rows match `where`."""
        rows = self.body
        for name, wanted in where.items():
            cells = rows[_position(self.header, name)]
            texts = cells.unique()
            matching = []
            for choice in wanted if isinstance(wanted, list | tuple | set) else [wanted]:
                if not (found := [text for text in texts if _matches(text, choice)]):
                    raise ValueError(f"no row matches where=: {_unknown(name, choice, texts)}")
                matching += found
            rows = rows[cells.isin(matching)]
        return self.frame[self.frame.row.isin(rows.index)]


def find_records(
    sheet: Sheet, column: Column | None, where: Mapping[str, Any], date: Column | Sequence[Column] | None
) -> Records:
    import pandas as pd

    if sheet.cells.empty:
        raise ValueError("it is empty")
    date_columns = [] if date is None else [date] if isinstance(date, Column) else list(date)
    names = [name for name in (column, *where, *date_columns) if isinstance(name, str)]
    header, body = _split_header(sheet.cells, names)
    if body.empty:
        raise ValueError("it has a header but no rows of data")
    across = [k for k, name in enumerate(header) if is_date(name)]
    if not across and column is None and (where or len(body) == 1):
        across = [k for k, name in enumerate(header) if name.isdecimal()]
    if len(across) > 1 and column is None:
        frame = body[across].set_axis([header[k] for k in across], axis=1).rename_axis("row")
        frame = frame.melt(var_name="time", ignore_index=False).reset_index()
        labels = [k for k in range(len(header)) if k not in across]
        return Records(sheet, header, body, frame, "", labels, is_wide=True)
    if len(across) > 1 and key(column) not in map(key, header):
        raise ValueError(
            "its dates run across the header: leave out the column, and pick the row with where="
        )

    used = [_position(header, name) for name in where]
    value = None if column is None else _position(header, column)
    sample = body.iloc[:: 1 + len(body) // _SAMPLED_ROWS]
    times = [_position(header, name) for name in date_columns] or _find_times(header, sample, value)
    if value is None:
        value = _only_numeric(header, sample, [*times, *used])
    heading = " ".join(header[k] for k in times)
    frame = pd.DataFrame({"row": body.index, "time": _join(body, times), "value": body[value]})
    labels = [k for k in range(len(header)) if k != value and k not in times]
    return Records(sheet, header, body, frame, heading, labels, is_wide=False)


def _is_datum(text: str) -> bool:
    return is_number(text) or is_date(text)


def _split_header(cells: "pd.DataFrame", names: list[str]) -> tuple[list[str], "pd.DataFrame"]:
    rows = cells.head(_HEADER_WITHIN).to_numpy().tolist()
    wanted = {key(name) for name in names}
    data = [k for k, row in enumerate(rows) if sum(map(_is_datum, row)) > 1]
    ranks = [(len(wanted & set(map(key, row))), sum(map(bool, row))) for row in rows]
    if max(ranks)[0]:
        # Notes above the table may hold a wanted name, and the header may be repeated further down.
        best = [k for k, rank in enumerate(ranks) if rank == max(ranks)]
        first_data = next((k for k in data if k > best[0]), len(rows))
        position = max(k for k in best if k < first_data)
    elif data and _is_wide_header(*rows[data[0] : data[0] + 2]):
        position = data[0]
    else:
        above = [k for k in range(data[0] if data else 1) if not any(map(_is_datum, rows[k]))]
        if data and all(ranks[k][1] < 2 for k in above):
            return [f"column {k}" for k in cells.columns], cells.iloc[max(above, default=-1) + 1 :]
        position = max(reversed(above), key=ranks.__getitem__, default=0)
    header = rows[position]
    if position:  # in a header of two rows, a name may stand in the upper one alone
        header = [name or upper for name, upper in zip(header, rows[position - 1], strict=True)]
    body = cells.iloc[position + 1 :]
    _require_aligned(header, body)
    return header, body


def _is_wide_header(row: list[str], following: Sequence[str] = ()) -> bool:
    return sum(map(is_date, row)) > 1 + sum(map(is_date, following))


def _require_aligned(header: list[str], body: "pd.DataFrame") -> None:
    """A number beyond the header means that some cell was cut in two, and its neighbours shifted."""
    width = max(k for k, name in enumerate(header) if name) + 1
    for _, cells in body.iloc[:, width:].items():
        for line in cells.index[cells.map(is_number).astype(bool)]:
            raise ValueError(
                f"line {line} has more cells than the header's {width}. A value with the separator "
                "in it needs quotation marks; if the cells are parted by something else, give separator="
            )


def _unknown(kind: str, name: object, known: Sequence[str]) -> str:
    known = [text for text in known if text]
    hint = unknown_name(kind, name, known).partition(" Choose from")[0]
    return f"{hint} Choose from: {listed(map(quoted, known), most=30) or '(there are none)'}"


def _position(header: list[str], name: Column) -> int:
    if isinstance(name, int) and 0 <= name < len(header):
        return name
    found = [k for k, text in enumerate(header) if text == name]
    found = found or [k for k, text in enumerate(header) if key(text) == key(name)]
    if not found:
        raise ValueError(_unknown("column", name, header))
    if len(found) > 1:
        raise ValueError(f"several columns are called {name!r}; give the position of one instead: {found}")
    return found[0]


def _matches(text: str, wanted: Any) -> bool:
    if isinstance(wanted, numbers.Real) and re.fullmatch(r"[-+]?\d*\.?\d+(e-\d+)?", text):
        return float(text) == wanted
    return key(text) == key("" if wanted is None else wanted)


def _mostly(cells: "pd.Series", test: Any) -> bool:
    filled = cells[cells != ""]
    return len(filled) > 0 and 2 * sum(map(test, filled)) >= len(filled)


def _find_times(header: list[str], sample: "pd.DataFrame", value: int | None) -> list[int]:
    """The column of dates, or the columns of year, month and day, or of year and week."""
    rows = sample[[sum(map(_is_datum, row)) > 1 for row in sample.to_numpy()]]  # leaves out footers
    sample = sample if rows.empty else rows
    others = [k for k in range(len(header)) if k != value]

    def named(pattern: re.Pattern[str], among: list[int] = others) -> list[int]:
        return [k for k in among if pattern.fullmatch(key(header[k]))]

    year, month, day, week = (named(pattern)[:1] for pattern in (_YEAR, _MONTH, _DAY, _WEEK))
    if year and month and day and _mostly(sample[day[0]], lambda text: is_number(text) and len(text) < 5):
        return [*year, *month, *day]
    dated = [k for k in others if _mostly(sample[k], is_date)]
    varying = [k for k in dated if sample[k].nunique() > 1]
    daily = [k for k in varying if _mostly(sample[k], _is_day)]
    found = named(_DATE, daily) or daily or varying
    if not found and year and (week or month):
        return [*year, *(week or month)]
    timed = [k for k in named(_TIME) if _mostly(sample[k], lambda text: any(map(str.isdigit, text)))]
    found = found or named(_DATE, timed) or timed or dated
    if not found and len(header) == 2 and value == 1 and _mostly(sample[0], str.isdecimal):
        return [0]
    if not found:
        raise ValueError(
            f"no column holds dates or day numbers; name one with date=: {listed(map(quoted, header))}"
        )
    if len(sample[found].T.drop_duplicates()) > 1:
        raise ValueError(
            f"several columns hold dates; choose with date=: {listed(quoted(header[k]) for k in found)}"
        )
    return found[:1]


def _is_day(text: str) -> bool:
    written = spell(text)
    return written is not None and written.spelling in (Spelling.YEAR_FIRST, Spelling.YEAR_LAST)


def _only_numeric(header: list[str], sample: "pd.DataFrame", used: list[int]) -> int:
    found = [k for k in range(len(header)) if k not in used and _mostly(sample[k], is_number)]
    if len(found) != 1:
        raise ValueError(f"say which column to read: {listed((quoted(header[k]) for k in found), most=30)}")
    return found[0]


def _join(body: "pd.DataFrame", times: list[int]) -> "pd.Series":
    """Several columns as one text that starts with the year, such as 2020-3-9."""
    parts = [body[k].str.removesuffix(".0") for k in times]
    if len(parts) == 1:
        return parts[0]
    return parts[0].str.cat(parts[1:], sep="-").where(~(body[times] == "").any(axis=1), "")
