"""Dates in their common spellings. A week or a month is dated by its last day."""

import calendar
import dataclasses
import datetime
import enum
import functools
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple

from epijax._tools.reading.text import key, quoted

# English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_CLOCK = re.compile(
    r"(?:t|,? )\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|[a-z]{3,4})? ?(?:[-+][\d:]{2,5})?"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b|[年月日년월일]")
_WEEK_WORDS = {"w", "wk", "week", "kw", "ew"}
_LONGEST_DATE = 60

WEEK_NAMES = re.compile(r"week|woche|semaine|semana|settimana|vecka|\b(?:wk|kw)\b")


class Spelling(enum.Enum):
    YEAR_FIRST = enum.auto()  # 2020-03-09, and any date that names its month
    YEAR_LAST = enum.auto()  # 9/3/2020 or 3/9/20
    WEEK = enum.auto()  # 2020-W11
    WEEK_OR_MONTH = enum.auto()  # 2020-11
    MONTH = enum.auto()  # March 2020
    NO_YEAR = enum.auto()  # 9-Mar


class Written(NamedTuple):
    spelling: Spelling
    numbers: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class DateOptions:
    dayfirst: bool | None
    weeks: str | None
    date_format: str | None


def is_date(text: str) -> bool:
    return spell(text) is not None


@functools.lru_cache(maxsize=1 << 14)
def spell(text: str) -> Written | None:
    """How `text` writes a date, if it looks like one. A time of day is ignored."""
    if len(text) > _LONGEST_DATE or re.fullmatch(r"[-+]?\d*[.,]?\d*(e[-+]?\d+)?", text):
        return None
    text = _FILLER.sub(" ", _WEEKDAY.sub("", _CLOCK.sub("", text.lower())))
    text = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    if not re.fullmatch(r"[a-z0-9][-a-z0-9/.,_ ]*", text):
        return None
    digits, words = re.findall(r"\d+", text), re.findall(r"[a-z]+", text)
    # Y is a four-digit year and n a number of one or two digits.
    shape = "".join({1: "n", 2: "n", 4: "Y"}.get(len(group), "?") for group in digits)
    numbers = tuple(map(int, digits))
    if not words:
        return None if "," in text else _spell_numbers(shape, numbers)
    if len(words) == 1 and words[0] in _WEEK_WORDS and shape in ("Yn", "Ynn", "nY"):
        return Written(Spelling.WEEK, numbers[::-1] if shape == "nY" else numbers)
    month = _month(words[0]) if len(words) == 1 else None
    return None if month is None else _spell_named(shape, numbers, month)


def _spell_numbers(shape: str, numbers: tuple[int, ...]) -> Written | None:
    if shape in ("Yn", "nY"):
        return Written(Spelling.WEEK_OR_MONTH, numbers if shape == "Yn" else numbers[::-1])
    spelling = {"Ynn": Spelling.YEAR_FIRST, "nnY": Spelling.YEAR_LAST, "nnn": Spelling.YEAR_LAST}.get(shape)
    return None if spelling is None else Written(spelling, numbers)


def _spell_named(shape: str, numbers: tuple[int, ...], month: int) -> Written | None:
    if shape in ("nY", "nn", "Yn"):
        year, day = numbers if shape == "Yn" else numbers[::-1]
        return Written(Spelling.YEAR_FIRST, (_full_year(year), month, day))
    spelling = {"Y": Spelling.MONTH, "n": Spelling.NO_YEAR}.get(shape)
    return None if spelling is None else Written(spelling, (*numbers, month))


def _month(word: str) -> int | None:
    found = [k for k, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def parse_dates(
    places: Mapping[str, str], heading: str, options: DateOptions, notes: list[str]
) -> dict[str, datetime.date]:
    """The date of each text that is one. `places` says where each text first stands, for messages."""
    if options.date_format is not None:
        return _parse_with_format(places, options.date_format)
    written = {text: found for text in places if (found := spell(text))}
    examples: dict[Spelling, str] = {}
    for text, found in written.items():
        examples.setdefault(found.spelling, text)
    if len(examples) > 1:
        shown = " and ".join(f"{quoted(text)} ({places[text]})" for text in examples.values())
        raise ValueError(
            f"the dates have mixed spellings, such as {shown}. A spreadsheet may have rewritten some and "
            "swapped their day, month and year: fetch the original file, or write every date in one format"
        )
    if not written:
        return {}
    read = _choose_reading(written, heading, options, notes)
    dates = {text: _attempt(read, found.numbers) for text, found in written.items()}
    for text in (text for text, date in dates.items() if date is None):
        raise ValueError(
            f"{places[text]} has {quoted(text)}, which is no date when read like the rest. "
            "Correct it, or check dayfirst=, weeks= and date_format="
        )
    return {text: date for text, date in dates.items() if date is not None}


def _parse_with_format(places: Mapping[str, str], date_format: str) -> dict[str, datetime.date]:
    dates = {}
    for text, place in places.items():
        try:
            dates[text] = datetime.datetime.strptime(text, date_format).date()
        except ValueError:
            if is_date(text):
                raise ValueError(f"{place} has {quoted(text)}, which does not fit {date_format=}") from None
    return dates


Reading = Callable[..., datetime.date]


def _attempt(read: Reading, numbers: tuple[int, ...]) -> datetime.date | None:
    try:
        return read(*numbers)
    except (ValueError, OverflowError):
        return None


def _read_all(read: Reading, written: Mapping[str, Written]) -> list[datetime.date]:
    """The dates under one reading, or none at all if it fails on any."""
    dates = [_attempt(read, found.numbers) for found in written.values()]
    return [] if None in dates else [date for date in dates if date]


def _choose_reading(
    written: dict[str, Written], heading: str, options: DateOptions, notes: list[str]
) -> Reading:
    text, (spelling, _) = next(iter(written.items()))
    if spelling is Spelling.NO_YEAR:
        raise ValueError(f"dates such as {quoted(text)} lack a year or a day; add it, or give date_format=")
    if spelling is Spelling.YEAR_FIRST:
        return datetime.date
    if spelling is Spelling.YEAR_LAST:
        return _choose_order(written, options.dayfirst, notes)
    says_weeks = options.weeks or WEEK_NAMES.search(key(heading)) or not _read_all(_month_end, written)
    if spelling is Spelling.MONTH or (spelling is Spelling.WEEK_OR_MONTH and not says_weeks):
        return _month_end
    named = re.search(r"mmwr|iso", key(heading))
    standard = "iso" if re.fullmatch(r"\d{4}-?W\d\d(-\d)?", text) else None
    weeks = options.weeks or (named[0] if named else standard)
    return _WEEKS[weeks] if weeks else _choose_weeks(written, notes)


def _day_first(day: int, month: int, year: int) -> datetime.date:
    return datetime.date(_full_year(year), month, day)


def _month_first(month: int, day: int, year: int) -> datetime.date:
    return _day_first(day, month, year)


def _month_end(year: int, month: int) -> datetime.date:
    return datetime.date(year, month, calendar.monthrange(year, month)[1])


def _iso_week(year: int, week: int, day: int = 7) -> datetime.date:
    return datetime.date.fromisocalendar(year, week, day)


def _mmwr_week(year: int, week: int, day: int = 7) -> datetime.date:
    """MMWR weeks run from Sunday to Saturday, and belong to the year that holds their Wednesday."""
    new_year = datetime.date(year, 1, 1)
    wednesday = new_year + datetime.timedelta((2 - new_year.weekday()) % 7, weeks=week - 1)
    if wednesday.year != year:
        raise ValueError("no such week")
    return wednesday + datetime.timedelta(day - 4)


_WEEKS: dict[str, Reading] = {"iso": _iso_week, "mmwr": _mmwr_week}


def _choose_order(written: dict[str, Written], dayfirst: bool | None, notes: list[str]) -> Reading:
    if dayfirst is not None:
        return _day_first if dayfirst else _month_first
    day_led = [text for text, found in written.items() if found.numbers[0] > 12]
    month_led = [text for text, found in written.items() if found.numbers[1] > 12]
    if day_led and month_led:
        raise ValueError(
            f"the dates have mixed spellings: {quoted(day_led[0])} puts the day first and "
            f"{quoted(month_led[0])} the month. Write every date in one format"
        )
    read = _month_first if month_led else _day_first
    dates, year_led = _read_all(read, written), _read_all(lambda y, m, d: _day_first(d, m, y), written)
    if dates and year_led and max(year_led) - min(year_led) < max(dates) - min(dates):
        raise ValueError(
            f"dates such as {quoted(next(iter(written)))} are ambiguous, as the year may come first. "
            "Give date_format=, such as '%y/%m/%d', or dayfirst= if the year is last"
        )
    doubtful = [text for text, found in written.items() if found.numbers[0] != found.numbers[1]]
    if doubtful and not day_led and not month_led:
        cause = f"dates such as {quoted(doubtful[0])} are ambiguous, as no day is above 12"
        if not re.match(r"\d+\. ?\d+\.", doubtful[0]):
            raise ValueError(f"{cause}. Pass dayfirst=True for day/month, or dayfirst=False for month/day")
        notes.append(f"{cause}; read as day.month, as is usual with points. dayfirst= settles it")
    return read


def _choose_weeks(written: dict[str, Written], notes: list[str]) -> Reading:
    iso, mmwr = _read_all(_iso_week, written), _read_all(_mmwr_week, written)
    if not iso or not mmwr:  # only one of the calendars has that week 53
        return _mmwr_week if mmwr else _iso_week
    cause = "nothing shows whether the weeks are ISO or MMWR weeks"
    if any(abs((one - other).days) > 1 for one, other in zip(iso, mmwr, strict=True)):
        raise ValueError(f"{cause}, which here are six days apart. Pass weeks='iso' or weeks='mmwr'")
    notes.append(f"{cause}; read as ISO weeks, which end one day later. weeks= settles it")
    return _iso_week
