"""Reads pictures from a folder with one subfolder for each class, or from a table's column."""

import os
from pathlib import Path
from typing import Any

from PIL import Image

from lightning_lvo.common.column_roles import PICTURE_ENDINGS
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.pictures import read_picture
from lightning_lvo.records.tables import Table

_SPLIT_NAMES = {"train", "val", "valid", "validation", "test"}


def pictures_by_class(root: Path) -> tuple[list[str], list[int], list[str]]:
    """Return the files, their class ids and the class names, in the order of torchvision's ``ImageFolder``."""
    paths: list[str] = []
    labels: list[int] = []
    names: list[str] = []
    for folder in sorted(entry.name for entry in os.scandir(root) if entry.is_dir() and not entry.name.startswith(".")):
        walk = sorted(os.walk(os.path.join(os.path.abspath(root), folder), followlinks=True))
        # macOS leaves a hidden file beside each picture.
        visible = (os.path.join(parent, name) for parent, _, found in walk for name in sorted(found) if name[0] != ".")
        if files := [path for path in visible if path.lower().endswith(PICTURE_ENDINGS)]:
            paths += files
            labels += [len(names)] * len(files)
            names.append(folder)
    if names and {name.lower() for name in names} <= _SPLIT_NAMES:
        raise RecordError(f"{root} holds the splits {names}, not classes. Scan one of them, such as {root / names[0]}.")
    if len(names) < 2:
        raise RecordError(f"{root} needs one subfolder of pictures for each class, and at least two. Or give a table.")
    return paths, labels, names


def files_in_column(table: Table, name: str, root: Path | None) -> list[str]:
    """Return the files that a column names. They lie under ``root``, or else in or just below the table's folder."""
    cells = [str(cell.get("path") if isinstance(cell, dict) else cell).strip() for cell in table.column(name)]
    cells = [cell.replace("\\", "/") for cell in cells]
    home = table.path.parent
    folders = [root] if root else [home, Path(), *sorted(path for path in home.iterdir() if path.is_dir())]
    for folder in folders:
        for ending in ("", *PICTURE_ENDINGS):  # A table often names a picture by its id alone.
            if all(os.path.isfile(folder / (cell + ending)) for cell in (cells[0], cells[-1])):
                return [os.path.abspath(folder / (cell + ending)) for cell in cells]
    raise RecordError(
        f"{table.where(0, name)}: found no file {cells[0][:200]!r}. Give the pictures' folder with --root."
    )


def open_picture(source: Any) -> Image.Image:
    """Return the upright RGB picture in ``source``, which is a path or a file's bytes."""
    try:
        return read_picture(source)
    except (OSError, ValueError, AttributeError, Image.DecompressionBombError) as error:
        name = source if isinstance(source, str) else "a picture in the table"
        raise RecordError(f"Cannot read {name}: {error}. Mend or remove it, and scan again.") from None
