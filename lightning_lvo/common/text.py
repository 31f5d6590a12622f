"""A file's bytes as text, however it was saved."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lightning_lvo.common.files import RecordError
from lightning_lvo.exceptions import warn

#: Room for a million rows with their paths.
MAX_MEGABYTES = 128
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western European first; the others serve a reader that can tell from the content which one is right.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp932",
    "cp936",
    "cp949",
    "cp950",
    "cp1253",
    "cp1254",
    "cp1257",
    "mac-roman",
)
# What other code pages look like when read as Western European, and those languages never do: a run of accented
# letters, a symbol or a capital inside a word, or an accent where it cannot stand.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|(?<![A-Za-z])([^\x00-\x7f]{2}|[\u201d\u2019\u2022\u2013\u2014\u02dc\u2122\u02c6][@-~])"
    r"|[a-z][À-Þ]|[A-Za-z][£¥¯³¹¼¾¿ƒ†‡‰Ÿ]|[£¥¯³¹¼¾ƒ†‡‰][A-Za-z]"
    r"|[aeo]è|\b[èÈ]\w|èk|[ìòù]\w|ñ(?![aeiouáéíóú])|œ(?![iu])|ø[íá]|[ðþ]|æ\b|[wz]ê"
)


def _raw(path: Path, most_megabytes: int) -> bytes:
    most = most_megabytes * 2**20
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1) if path.stat().st_size <= most else None
    except OSError as error:
        raise RecordError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if raw is None or len(raw) > most:
        raise RecordError(
            f"{path} is larger than the limit of {most_megabytes} MB for a text file. Check that it is the right one, "
            "or save it as .parquet."
        )
    require_text(path, raw)
    return raw


def require_text(path: Path, raw: bytes) -> None:
    """Refuse the binary formats that are taken for text by their name."""
    if raw.startswith(b"PAR1"):
        raise RecordError(f"{path} is a Parquet file. Give it the ending .parquet.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RecordError(f"{path} is a workbook or an archive, not text. Save it as CSV.")


def _wide_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that many zero bytes give away."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 5:
        return "utf-16-be" if raw[0:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    return encoding


def _unicode(path: Path, raw: bytes) -> str | None:
    """The text, if the file is in a Unicode encoding."""
    encoding = _wide_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff")
    except UnicodeDecodeError:
        if encoding:
            raise RecordError(f"{path} is damaged, or not text. Save it again as CSV in UTF-8.") from None
        return None


def _readings(raw: bytes) -> Iterator[tuple[str, str]]:
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            yield page, raw.decode(page)


def decodings(path: Path, most_megabytes: int = MAX_MEGABYTES) -> Iterator[str]:
    """The file's text: once if its encoding is certain, else under each code page that can read it."""
    raw = _raw(path, most_megabytes)
    text = _unicode(path, raw)
    yield from (reading for _, reading in _readings(raw)) if text is None else [text]


def decoded(path: Path, encoding: str | None) -> str:
    """The text of a file whose words are not known beforehand, so that they cannot tell its code page."""
    raw = _raw(path, MAX_MEGABYTES)
    if encoding is not None:
        try:
            return raw.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            raise RecordError(f"Cannot read {path} as {encoding}: {error}. Check --encoding.") from None
    text = _unicode(path, raw)
    if text is not None:
        return text
    page, text = next(_readings(raw))
    cure = "save it as UTF-8, or name its code page with --encoding"
    if page == _CODE_PAGES[0] and not _NOT_WESTERN.search(text):
        warn(f"{path} is not UTF-8, and is read as Western European. If names look wrong, {cure}.")
        return text
    line = next(line for line in raw.splitlines() if not line.isascii())[:40]
    samples = ", ".join(f"{page} gives {reading!r}" for page, reading in list(_readings(line))[:7])
    raise RecordError(f"{path} is not UTF-8, and its encoding cannot be told ({samples}). Please {cure}.")


def text_and_encoding(path: Path, raw: bytes, encoding: str | None) -> tuple[str, str]:
    """A table's text with any byte-order mark, and the encoding that gives the same bytes again."""
    if encoding is None and _unicode(path, raw) is not None:
        encoding = _wide_encoding(raw) or "utf-8"
    elif encoding is None:
        encoding = _likeliest_code_page(raw)
        warn(
            f"{path} is not UTF-8, and is read as {encoding}. If texts look wrong, name its code page with --encoding."
        )
    try:
        return raw.decode(encoding), encoding
    except (LookupError, UnicodeDecodeError) as error:
        raise RecordError(f"Cannot read {path} as {encoding}: {error}. Check --encoding.") from None


def _likeliest_code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes  # Few files need it, and it is slow to import.

    page, text = next(_readings(raw))
    if page == _CODE_PAGES[0] and not _NOT_WESTERN.search(text):
        return page
    guess = from_bytes(raw, cp_isolation=list(_CODE_PAGES)).best()
    return page if guess is None else guess.encoding
