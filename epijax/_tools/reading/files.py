"""From a file, however it was saved, to sheets of text cells."""

import codecs
import csv
import dataclasses
import datetime
import decimal
import gzip
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epijax._core.names import unknown_name
from epijax._tools.reading.dates import is_date
from epijax._tools.reading.numbers import is_number
from epijax._tools.reading.text import key, tidy

if TYPE_CHECKING:
    import pandas as pd

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "gb18030",
    "cp932",
    "cp949",
    "cp950",
    "mac_roman",
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SEPARATORS = ("\t", ";", "|", ",", " ")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_END = "\x04"
_SNIFFED_LINES = 200


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Tidied text, indexed by line number, without empty rows. A workbook's sheets have a `name`."""

    cells: "pd.DataFrame"
    name: str | None = None
    separator: str | None = None
    encoding_is_unknown: bool = False


def read_sheets(
    path: Path,
    *,
    names: Sequence[str],
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
    max_megabytes: float,
) -> list[Sheet]:
    """`names` are words that the caller expects in the file, which tell one code page from another."""
    limit = int(max_megabytes * 1e6)
    content = _read_bytes(path, limit)
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, sheet, limit)
    if content.startswith(_OLD_EXCEL):
        raise ValueError("this is an old .xls or a password-protected workbook; save it as .xlsx or CSV")
    if sheet is not None:
        raise ValueError("this is a text file, which has no sheets; leave out sheet=")
    text, encoding_is_unknown = _decode(content, encoding, names)
    if re.match(r"\s*(<(!|\?xml|html|table)|[{\[]\s*[\"{\[]|%PDF|PAR1)", text):
        raise ValueError(f"this is not a CSV, TSV or xlsx file: it begins {text.lstrip()[:20]!r}")
    text = text.replace("\0", "").replace("\x1a", "")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or max(_SEPARATORS, key=lambda candidate: _legibility(text, candidate))
    return [Sheet(_as_frame(_split(text, separator), limit), None, separator, encoding_is_unknown)]


def _require_within(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"{what} is too large: the size limit is {limit / 1e6:g} MB. Cut it down, or raise max_megabytes="
        )


def _read_bytes(path: Path, limit: int) -> bytes:
    size = path.stat().st_size
    _require_within(size, limit, f"the file, at {size / 1e6:,.1f} MB,")
    with path.open("rb") as file:
        content = file.read(limit + 1)  # a pipe has no size to check beforehand
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the compressed file is damaged: {error}") from error
    _require_within(len(content), limit, "the file's content")
    return content


def _decode(content: bytes, encoding: str | None, names: Sequence[str]) -> tuple[str, bool]:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:1000]
    if encoding is None and 3 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff"), False
    except (LookupError, UnicodeError) as error:
        if encoding is not None:
            raise ValueError(f"cannot read it as {encoding} ({error}); give the right encoding=") from error
    # Digits are the same in every code page, so a wrong one can spoil only names, and those are checked.
    patched = content.decode("utf-8-sig", "surrogateescape").translate(_STRAY_BYTES)
    foreign = [key(name) for name in names if not name.isascii()]
    for text in itertools.chain([patched], (content.decode(page, "replace") for page in _CODE_PAGES)):
        if all(name in text.replace("_", " ").casefold() for name in foreign):
            return text, True
    return patched, True


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _legibility(text: str, separator: str) -> int:
    """How much of the file's beginning falls into dates and numbers when it is cut at `separator`."""
    lines = itertools.islice(io.StringIO(text[:100_000], newline=""), _SNIFFED_LINES)
    cells = (tidy(cell) for row in _reader(lines, separator) if len(row) > 1 for cell in row)
    return sum(len(cell) for cell in cells if is_number(cell) or is_date(cell))


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    # A quotation mark that is never closed swallows the rest of the file, and so this last line too.
    reader = _reader(itertools.chain(io.StringIO(text, newline=""), [_END]), separator)
    line = 1
    try:
        for row in reader:
            if row == [_END]:
                return
            start, line = line, reader.line_num + 1
            yield start, row
    except csv.Error:
        start = line
    raise ValueError(f"line {start} has a cell that never ends; look for a quotation mark that is not closed")


def _as_frame(rows: Iterable[tuple[int, Iterable[str]]], limit: int) -> "pd.DataFrame":
    import pandas as pd

    kept, width = {}, 0
    for line, row in rows:
        if any(cells := list(map(tidy, row))):
            while not cells[-1]:
                cells.pop()
            kept[line], width = cells, max(width, len(cells))
            _require_within(len(kept) * width, limit, f"the table, {width} cells wide,")
    padded = [cells + [""] * (width - len(cells)) for cells in kept.values()]
    return pd.DataFrame(padded, index=list(kept), dtype=object)


def _read_workbook(content: bytes, wanted: str | int | None, limit: int) -> list[Sheet]:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        _require_within(unpacked, limit, f"the workbook, at {unpacked / 1e6:,.1f} MB unpacked,")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which do not matter here
            pages = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            return [_read_page(page, limit) for page in _choose_pages(pages, wanted)]
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"this is a damaged workbook, or an archive that is not xlsx: {error}") from error


def _choose_pages(pages: list[Any], wanted: str | int | None) -> list[Any]:
    if wanted is None:
        return pages
    chosen = [page for k, page in enumerate(pages) if wanted == k or key(wanted) == key(page.title)]
    if not chosen:
        raise ValueError(unknown_name("sheet", wanted, [page.title for page in pages]))
    return chosen


def _read_page(page: Any, limit: int) -> Sheet:
    page.reset_dimensions()  # some programs record the wrong ones
    return Sheet(_as_frame(enumerate((map(_as_text, row) for row in page.values), 1), limit), page.title)


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        # A stored number is written without a point, so that it is never taken for thousands.
        sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if value is None else str(value)
