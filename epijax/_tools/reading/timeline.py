"""From the time cells of a table to an evenly spaced index."""

import datetime
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epijax._tools.reading.dates import WEEK_NAMES, DateOptions, is_date, parse_dates
from epijax._tools.reading.text import key, listed, quoted

if TYPE_CHECKING:
    import pandas as pd

_MOST_PERIODS = 100_000
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
_SPREADSHEET_DAYS = (20_000, 60_000)  # 1954 to 2064


def parse_times(
    places: Mapping[str, str], heading: str, options: DateOptions, notes: list[str]
) -> dict[str, Any]:
    """The date, or else the plain day number, of each text that has one."""
    plain = [text for text in places if re.fullmatch(r"-?\d+([.,]\d+)?(e-\d+)?", text)]
    if options.date_format is not None or sum(map(is_date, places)) >= len(plain):
        return parse_dates(places, heading, options, notes)
    days = {text: float(text.replace(",", ".")) for text in plain}
    is_weekly = options.weeks or WEEK_NAMES.search(key(heading))
    packed = re.compile(r"(\d{4})(\d\d)(\d\d)" + "?" * bool(is_weekly))
    unpacked = {
        text: "-".join(filter(None, parts.groups())) for text in days if (parts := packed.fullmatch(text))
    }
    if len(unpacked) == len(days):
        dates = parse_dates({new: places[old] for old, new in unpacked.items()}, heading, options, notes)
        return {old: dates[new] for old, new in unpacked.items()}
    if all(_SPREADSHEET_DAYS[0] < day < _SPREADSHEET_DAYS[1] for day in days.values()):
        dates = {text: _SPREADSHEET_EPOCH + datetime.timedelta(int(day)) for text, day in days.items()}
        notes.append(f"the times were read as a spreadsheet's serial dates: {plain[0]} is {dates[plain[0]]}")
        return dates
    for text in (text for text, day in days.items() if abs(day) > _MOST_PERIODS):
        raise ValueError(
            f"{places[text]} has {quoted(text)}, neither a date nor a day number; give date_format="
        )
    return days


def label(time: Any) -> str:
    return f"{time:%Y-%m-%d}" if isinstance(time, datetime.date) else f"day {time:g}"


def fill_gaps(series: "pd.Series", notes: list[str]) -> "pd.Series":
    """`series`, which is sorted, with NaN for each day, week or month that it skips."""
    index = _even_index(series.index)
    if len(absent := index.difference(series.index)):
        notes.append(f"there is no row for {listed(map(label, absent), most=3)}; gaps are NaN")
    return series.reindex(index)


def _even_index(times: "pd.Index") -> "pd.Index":
    import pandas as pd

    if not isinstance(times, pd.DatetimeIndex):
        if (times % 1 != 0).any():
            return times.rename("day")
        days = times.to_numpy(dtype=int)
        return pd.Index(np.arange(days[0], days[-1] + 1, np.gcd.reduce(np.diff(days)) or 1), name="day")
    first, last = times[0], times[-1]
    if (last - first).days > _MOST_PERIODS:
        raise ValueError(f"the dates run from {label(first)} to {label(last)}; look for a mistyped year")
    months = np.gcd.reduce(np.diff(12 * times.year + times.month))
    step: Any
    if months and times.is_month_end.all():
        step = pd.offsets.MonthEnd(months)
    elif months and times.is_month_start.all():
        step = pd.offsets.MonthBegin(months)
    elif months and times.day.nunique() == 1 and first.day <= 28:
        step = pd.DateOffset(months=months)
    else:
        step = pd.offsets.Day(np.gcd.reduce((times - first).days) or 1)
    return pd.date_range(first, last, freq=step, name="date")
