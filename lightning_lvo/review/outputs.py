"""Guards the commands' outputs, so that none replaces a file that it did not write or that was edited since."""

import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.sheets import sheet_bytes
from lightning_lvo.records.reader import read_summary
from lightning_lvo.records.tables import format_of
from lightning_lvo.records.tables.writing import write_columns

# The first row's `check` cell ends with a checksum of the whole file.
_SEAL = re.compile(rb'("n\d+x[0-9a-f]{8})-([0-9a-f]{8})"')
# This matches the header of the first release's export, which has no checksum.
_FIRST_EXPORT = re.compile(
    rb"index,given_label,cleaned_label,score,epochs_flagged,suggested_label(,given_name,cleaned_name)?(,path)?\n"
)
_PAGE_MARKS = (b"<title>Label report</title>", b"Content-Security-Policy")
_START = 2**16
_LOG_FILES = ("epoch_", "initial.", "summary.", "samples.", "previews.", "graph.", "decisions.")


def write_sealed(path: Path, columns: Mapping[str, Sequence[object]], check: str) -> None:
    """Write a table with a last column ``check``, unless it has one, so that an edit of the file will be noticed.

    Its ending decides its format. Only a CSV file gets the checksum by which it can be replaced without --force.
    """
    columns = {**columns, "check": columns.get("check") or [check] * len(next(iter(columns.values())))}
    if format_of(path) not in (None, "csv") or path.suffix.lower() == ".gz":
        write_columns(path, columns)
        return
    content = sheet_bytes(columns)
    seal = f'"{check}-{zlib.crc32(content):08x}"'
    with replacing(path) as file:
        file.write(content.replace(f'"{check}"'.encode(), seal.encode(), 1))


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_START)
    if _FIRST_EXPORT.match(start) or all(mark in start[:1000] for mark in _PAGE_MARKS):
        return True
    if start.startswith(b'[\n {\n  "data"') and b'"lvo_check"' in start and b'"annotations"' not in path.read_bytes():
        return True  # Tasks for Label Studio, without any answers.
    seal = _SEAL.search(start)
    return seal is not None and zlib.crc32(_SEAL.sub(rb'\1"', path.read_bytes(), 1)) == int(seal[2], 16)


def require_no_input(output: Path, log_folder: Path, corrections: Path | None) -> None:
    """Refuse an ``output`` that is a file of the log, the ``corrections``, or the data that the log was made from."""
    target = output.resolve()
    is_log_file = target.is_relative_to(log_folder.resolve()) and target.name.startswith(_LOG_FILES)
    source = read_summary(log_folder).get("table") or {}
    inputs = [Path(one) for one in (corrections, *map(source.get, ("path", "features", "labels"))) if one]
    is_same = any(output.exists() and one.exists() and output.samefile(one) for one in inputs)
    if is_log_file or is_same or any(target.is_relative_to(one.resolve()) for one in inputs):
        raise RecordError(
            f"{output} overlaps one of the inputs, which writing it would replace. Choose another name with -o."
        )


def claim_file(output: Path, log_folder: Path, corrections: Path | None, force: bool) -> None:
    """Make the folder for ``output``, or refuse to write it. Not even ``force`` replaces an input."""
    require_no_input(output, log_folder, corrections)
    if output.is_dir():
        raise RecordError(f"{output} is a folder. Give -o a file name.")
    if output.exists() and not force and not (output.is_file() and (not output.stat().st_size or _is_ours(output))):
        raise RecordError(
            f"{output} exists, and is not as lightning-lvo wrote it. Choose another name with -o, or pass --force."
        )
    output.parent.mkdir(parents=True, exist_ok=True)
