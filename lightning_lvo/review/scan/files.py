"""Finds and reads the files that hold samples: pictures, sounds and texts."""

import io
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from lightning_lvo.common.column_roles import PICTURE_ENDINGS
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.pictures import read_picture
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.corrections.label_studio import local_name
from lightning_lvo.records.tables import Table

# No more of a sound or of a text file is read. An encoder takes less of a text than this.
_MAX_SECONDS, _MAX_TEXT_BYTES = 30, 2**15
_SOUND_START = re.compile(rb"RIFF....WAVE|FORM....AIF|fLaC|OggS|ID3|\.snd|\xff[\xe2-\xfb]", re.DOTALL)


def _read_sound(source: str | bytes, encoding: str | None) -> Any:
    from lightning_lvo.encoders.sounds import Sound

    try:
        import soundfile
    except ImportError:
        raise ImportError('Sound files need soundfile: run `pip install "lightning-lvo[encoders]"`.') from None
    with (
        io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb") as raw,
        soundfile.SoundFile(raw) as file,
    ):
        channels = file.read(_MAX_SECONDS * file.samplerate, "float32", always_2d=True)
        return Sound(np.nan_to_num(channels.mean(1), posinf=0, neginf=0), file.samplerate)


def _read_text(source: str, encoding: str | None) -> str:
    from charset_normalizer import from_bytes

    with open(source, "rb") as file:
        raw = file.read(_MAX_TEXT_BYTES)
    if encoding is not None:
        return raw.decode(encoding, errors="replace")
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16", errors="replace")
    text = raw.decode("utf-8-sig", errors="replace").removesuffix("\ufffd")  # The cut may fall inside a letter.
    return str(from_bytes(raw).best() or text) if "\ufffd" in text else text


@dataclass(frozen=True)
class FileKind:
    """One kind of file that can be a sample: what such samples are called, their ``endings``, and their reader."""

    name: str
    endings: tuple[str, ...]
    read: Callable[[Any, str | None], Any]

    def open(self, source: Any, place: str, encoding: str | None = None) -> Any:
        """Return the sample in ``source``, which is a path or a file's bytes. ``place`` names it in an error."""
        try:
            return self.read(source, encoding)
        except (OSError, ValueError, RuntimeError, SyntaxError, LookupError, Image.DecompressionBombError) as error:
            raise RecordError(f"Cannot read {place}: {error}. Mend or remove it, and scan again.") from None


PICTURES = FileKind("pictures", PICTURE_ENDINGS, lambda source, _: read_picture(source))
SOUNDS = FileKind("sounds", (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au"), _read_sound)
TEXTS = FileKind("texts", (".txt", ".text", ".md", ".eml"), _read_text)
KINDS = (PICTURES, SOUNDS, TEXTS)


def kind_of_file(name: str) -> FileKind | None:
    """Return the kind of file that the name's ending stands for."""
    return next((kind for kind in KINDS if name.strip().lower().endswith(kind.endings)), None)


def _source(cell: Any) -> Any:
    """Return the bytes or the path in a cell. Hugging Face datasets store both in a dict, and either may be None."""
    return (cell.get("bytes") or cell.get("path")) if isinstance(cell, dict) else cell


def kind_in_column(cells: Sequence[Any]) -> FileKind | None:
    """Return the kind of file whose names or bytes most of the cells hold, if there is one."""

    def kind(source: Any) -> FileKind | None:
        if isinstance(source, bytes):
            return SOUNDS if _SOUND_START.match(source) else PICTURES
        return kind_of_file(source) if isinstance(source, str) else None

    found, count = Counter(kind(_source(cell)) for cell in cells).most_common(1)[0]
    return found if 2 * count > len(cells) else None


def sources_in_column(table: Table, name: str, root: Path | None) -> list[Any] | None:
    """Return each row's bytes or absolute path, or None if the column's files are not found.

    Paths start from ``root``, or else from the table's folder, the working folder, or a folder beside the table. A
    cell may leave out the ending. A blank cell gives an empty path.
    """
    sources = list(map(_source, table.column(name)))
    rows = [row for row, source in enumerate(sources) if not (isinstance(source, bytes) or is_blank(source))]
    names = [str(local_name(sources[row])).strip().replace("\\", "/") for row in rows]
    home = table.path.parent
    folders = [root] if root else [home, Path(), *sorted(path for path in home.iterdir() if path.is_dir())]
    endings = ["", *(ending for kind in KINDS for ending in kind.endings)]
    probes = names[:: len(names) // 20 + 1]
    counts = {
        (folder, ending): sum(os.path.isfile(folder / (probe + ending)) for probe in probes)
        for folder in folders
        for ending in (endings[:1] if all(map(kind_of_file, probes)) else endings)
    }
    folder, ending = max(counts, key=counts.__getitem__)
    if names and not counts[folder, ending]:
        return None
    paths = {row: os.path.abspath(folder / (one + ending)) for row, one in zip(rows, names, strict=True)}
    return [paths.get(row, source if isinstance(source, bytes) else "") for row, source in enumerate(sources)]
