"""Reads a text file in whatever encoding it was saved, also when it is gzipped."""

import codecs
import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path

from lightning_lvo.common.files import RecordError
from lightning_lvo.exceptions import warn

#: A text file is held in memory several times over, so a larger one is refused.
MAX_MEGABYTES = 512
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


def require_size(path: Path, n_bytes: int, most_megabytes: int = MAX_MEGABYTES) -> None:
    """Refuse the file ``path`` if its text, of ``n_bytes``, is too large."""
    if n_bytes > most_megabytes * 2**20:
        raise RecordError(
            f"{path} is larger than the limit of {most_megabytes} MB of text. Check that it is the right file, or "
            "save it as .parquet."
        )


def read_bytes(path: Path, most_megabytes: int = MAX_MEGABYTES) -> bytes:
    """Return a text file's bytes, unpacked if it is gzipped. A binary file under a text file's name is refused."""
    try:
        require_size(path, path.stat().st_size, most_megabytes)
        with path.open("rb") as file:
            is_packed = file.peek(2)[:2] == b"\x1f\x8b"
            raw = (gzip.GzipFile(fileobj=file) if is_packed else file).read(most_megabytes * 2**20 + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise RecordError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the file.") from None
    require_size(path, len(raw), most_megabytes)
    if raw.startswith(b"PAR1"):
        raise RecordError(f"{path} is a Parquet file. Give it the ending .parquet.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RecordError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    return raw


def _can_decode(raw: bytes, encoding: str) -> bool:
    with suppress(UnicodeDecodeError):
        raw.decode(encoding)
        return True
    return False


def possible_encodings(raw: bytes) -> list[str]:
    """Return the one Unicode encoding of ``raw``, or else every usual code page that can decode it."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)]
    if marked:
        return marked[:1]
    if raw[:200].count(0) > len(raw[:200]) / 5:  # In UTF-16, every other byte of a Latin text is zero.
        return ["utf-16-be" if raw[0:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"]
    return ["utf-8"] if _can_decode(raw, "utf-8") else [page for page in _CODE_PAGES if _can_decode(raw, page)]


def _likeliest_code_page(raw: bytes, first_page: str) -> str:
    from charset_normalizer import from_bytes  # Few files need it, and it is slow to import.

    if first_page == _CODE_PAGES[0] and not _NOT_WESTERN.search(raw.decode(first_page)):
        return first_page
    guess = from_bytes(raw, cp_isolation=list(_CODE_PAGES)).best()
    return first_page if guess is None else guess.encoding


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str]:
    """Return a file's text, with any byte-order mark, and the encoding that turns it into the same bytes again.

    Without an ``encoding``, a file that is not Unicode is read in the likeliest code page, with a warning.
    """
    raw = read_bytes(path)
    is_given, encoding = encoding is not None, encoding or possible_encodings(raw)[0]
    if not is_given and encoding in _CODE_PAGES:
        encoding = _likeliest_code_page(raw, encoding)
        warn(
            f"{path} is not UTF-8, and is read as {encoding}. If texts look wrong, name its code page with --encoding."
        )
    try:
        return raw.decode(encoding), encoding
    except (LookupError, UnicodeError) as error:
        raise RecordError(
            f"Cannot read {path} as {encoding}: {error}. Save it again in UTF-8, or check --encoding."
        ) from None
