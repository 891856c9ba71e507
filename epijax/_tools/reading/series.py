"""`read_series`: one time series from the file that an agency publishes."""

import math
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epijax._core.names import unknown_name
from epijax._tools.reading.dates import DateOptions
from epijax._tools.reading.files import Sheet, read_sheets
from epijax._tools.reading.layout import Column, Records, find_records
from epijax._tools.reading.numbers import is_number, parse_numbers
from epijax._tools.reading.text import DataWarning, listed, quoted
from epijax._tools.reading.timeline import fill_gaps, label, parse_times

if TYPE_CHECKING:
    import pandas as pd

_CONTEXT_ROWS = 5000


def read_series(
    path: str | os.PathLike[str],
    column: Column | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    cumulative: bool = False,
    date: Column | Sequence[Column] | None = None,
    sheet: str | int | None = None,
    duplicates: str | None = None,
    missing: Collection[object] = (),
    dayfirst: bool | None = None,
    date_format: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    max_megabytes: float = 200,
) -> "pd.Series":
    """One column of a CSV, TSV or xlsx file, as floats by date, sorted and evenly spaced.

    The encoding, separator, header, layout and spelling of dates and numbers are read off the file. What
    it leaves ambiguous raises a `ValueError` that names the argument to give. Gaps become NaN. Undated
    rows, negative corrections and anything assumed are reported in a `DataWarning`.

    Args:
        column: its name, in any letter case, or its position from 0. Leave it out if the dates run across
            the header, or if only one column holds numbers.
        where: the rows to keep, as `{"state": "Texas"}`. A list keeps any of its values.
        cumulative: the file holds running totals, so difference them. The first counts as the first day's.
        date: the column of dates, or those of (year, month, day), (year, week) or (year, month).
        sheet: a workbook's sheet, by name or position. By default, the one that has the series.
        duplicates: how to combine several rows for one date: "sum", "mean", "first" or "last".
        missing: further texts that mean no value, such as "<5" or -999.
        dayfirst: whether 03/04/2020 is 3 April.
        date_format: a `strptime` format, for any other spelling.
        weeks: "iso" or "mmwr". A week or a month is dated by its last day.
        decimal: the decimal mark, "." or ",".
        separator: the character between cells.
        encoding: the name of a text encoding, such as "cp1251".
        max_megabytes: larger files are refused, as are those that unpack to more.
    """
    _require_choice("duplicates", duplicates, ("sum", "mean", "first", "last"))
    _require_choice("weeks", weeks := weeks and weeks.lower(), ("iso", "mmwr"))
    _require_choice("decimal", decimal, (".", ","))
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}")
    if not 0 < max_megabytes < math.inf:
        raise ValueError(f"max_megabytes must be a positive number, not {max_megabytes!r}")
    if not isinstance(where := {} if where is None else where, Mapping):
        raise ValueError(f"where must map columns to values, as in {{'state': 'Texas'}}, not {where!r}")
    file, notes = Path(path).expanduser(), list[str]()
    try:
        sheets = read_sheets(
            file,
            names=list(_words([column, date, *where, *where.values()])),
            sheet=sheet,
            encoding=encoding,
            separator=separator,
            max_megabytes=max_megabytes,
        )
        records, chosen = _locate(sheets, column, where, date)
        chosen = _dated(records, chosen, DateOptions(dayfirst, weeks, date_format), notes)
        values = parse_numbers(
            chosen.value.set_axis(chosen.row),
            _context(records),
            decimal=decimal,
            missing=[missing] if isinstance(missing, str | int | float) else missing,
            separator=records.sheet.separator,
            notes=notes,
        )
        if values.isna().all():
            raise ValueError("the chosen cells hold no numbers: all are empty or marked as missing")
        series = fill_gaps(
            _one_per_date(records, chosen.assign(value=values.to_numpy()), duplicates, notes), notes
        )
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None
    if cumulative:
        series = _difference(series, notes)
    _note_corrections(series, cumulative, notes)
    for note in notes:
        warnings.warn(f"{file.name}: {note}", DataWarning, stacklevel=2)
    return series.rename(column if isinstance(column, str) else ", ".join(_words(where.values())) or None)


def _words(items: Iterable[Any]) -> Iterator[str]:
    for item in items:
        if isinstance(item, list | tuple | set):
            yield from _words(item)
        elif isinstance(item, str):
            yield item


def _require_choice(name: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise ValueError(unknown_name(f"{name}=", value, map(repr, choices)))


def _locate(
    sheets: list[Sheet], column: Column | None, where: Mapping[str, Any], date: Any
) -> tuple[Records, "pd.DataFrame"]:
    """The records of the one sheet that has the series, and those of them that `where` keeps."""
    found, faults = [], []
    for sheet in sheets:
        try:
            records = find_records(sheet, column, where, date)
            found.append((records, records.select(where)))
        except ValueError as error:
            place = "" if sheet.name is None else f"in sheet {sheet.name!r}, "
            hint = (
                ". The file is not UTF-8: if names look garbled, give encoding=" * sheet.encoding_is_unknown
            )
            faults.append(f"{place}{error}{hint}")
    if not found:
        raise ValueError("; ".join(faults))
    if len(found) > 1:
        names = listed(repr(records.sheet.name) for records, _ in found)
        raise ValueError(f"several sheets have this series; choose with sheet=: {names}")
    return found[0]


def _dated(
    records: Records, chosen: "pd.DataFrame", options: DateOptions, notes: list[str]
) -> "pd.DataFrame":
    """Those of `chosen` that have a time, now parsed. The rows that `where` left out help to read it."""
    import pandas as pd

    firsts = records.frame.drop_duplicates("time")
    places = {
        text: "the header" if records.is_wide else f"line {row}"
        for text, row in zip(firsts.time, firsts.row, strict=True)
    }
    times = parse_times(places, records.time_heading, options, notes)
    has_time = chosen.time.isin(list(times))
    if not has_time.any():
        raise ValueError(f"{quoted(chosen.time.iloc[0])} is not a date; give date= or date_format=")
    undated = [
        f"line {row.row} ({quoted(row.time)}) with {row.value}"
        for row in chosen[~has_time].itertuples()
        if is_number(row.value)
    ]
    if undated:
        notes.append(
            f"{len(undated)} undated row{'s' * (len(undated) > 1)} left out: {listed(undated, most=3)}"
        )
    parsed = chosen.time[has_time].map(times)
    return chosen[has_time].assign(time=parsed if parsed.dtype.kind == "f" else pd.to_datetime(parsed))


def _context(records: Records) -> Iterator[Any]:
    """Where to look for the decimal mark: the rest of the column, then the other columns."""
    yield records.frame.value
    yield records.body[records.labels].head(_CONTEXT_ROWS).to_numpy().ravel()


def _one_per_date(
    records: Records, rows: "pd.DataFrame", duplicates: str | None, notes: list[str]
) -> "pd.Series":
    groups = rows.groupby("time").value
    counts = groups.size()
    if duplicates is None and counts.max() > 1:
        time = counts.index[counts > 1][0]
        clashing = records.body.loc[rows.row[rows.time == time]]
        differing = [k for k in records.labels if clashing[k].nunique() > 1]
        differing.sort(key=lambda k: all(map(is_number, clashing[k])))
        examples = [f"{{{quoted(records.header[k])}: {quoted(max(clashing[k]))}}}" for k in differing]
        pick = (
            f"Pick one with where=, such as {' or '.join(examples[:2])}, or combine"
            if examples
            else "Combine"
        )
        raise ValueError(
            f"there are several rows for one date: lines {listed(map(str, clashing.index))} are all for "
            f"{label(time)}. {pick} them with duplicates='sum', 'mean', 'first' or 'last'"
        )
    if duplicates != "sum":
        return groups.agg(duplicates or "first")
    if counts.nunique() > 1:
        notes.append(f"the sums are over {counts.min()} rows on some dates and {counts.max()} on others")
    return groups.sum().where(groups.count() == counts)


def _difference(totals: "pd.Series", notes: list[str]) -> "pd.Series":
    known = totals.dropna()
    series = totals.diff()
    series.loc[known.index[:1]] = known.iloc[:1]
    if len(unplaced := known.diff()[series[known.index].isna()]):
        ends = listed(map(label, unplaced.index), most=3)
        notes.append(
            f"the total rose by {unplaced.sum():.10g} across gaps that end on {ends}; "
            "that rise belongs to no single date, so those dates are NaN too"
        )
    return series


def _note_corrections(series: "pd.Series", cumulative: bool, notes: list[str]) -> None:
    known = series.dropna()
    negative = known[known < 0]
    looks_like_counts = (known % 1 == 0).all() and 2 * len(negative) < len(known)
    if len(negative) and (cumulative or looks_like_counts):
        shown = listed((f"{value:.10g} on {label(time)}" for time, value in negative.items()), most=3)
        notes.append(f"negative corrections are kept as they are: {shown}")
