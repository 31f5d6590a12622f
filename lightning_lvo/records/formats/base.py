"""What every format of boxes or masks offers."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from lightning_lvo.common.column_roles import PICTURE_ENDINGS
from lightning_lvo.common.files import RecordError
from lightning_lvo.tasks.entry_task import Label
from lightning_lvo.tasks.objects import Edit

#: The new content of each file that changes. None removes the file.
Rewritten = dict[Path, bytes | None]


def files_under(folder: Path, endings: tuple[str, ...] = ("",), depth: int = 100) -> Iterator[Path]:
    """Yield the files with these endings in sorted order, down to ``depth`` subfolders. Hidden ones are passed over."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_deepest = len(Path(parent).relative_to(folder).parts) >= depth
        folders[:] = [] if is_deepest else sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        wanted = (name for name in sorted(names) if name.lower().endswith(endings) and not name.startswith("."))
        yield from (Path(parent, name) for name in wanted)


def pictures_under(folder: Path, depth: int = 100) -> list[Path]:
    """Return the picture files in ``folder`` and its subfolders."""
    return list(files_under(folder, PICTURE_ENDINGS, depth))


def shared_parts(first: Path, second: Path) -> int:
    """Return how many folder names two paths have in common. It pairs the files of one split."""
    return len(set(first.parent.parts) & set(second.parent.parts))


@dataclass(frozen=True)
class Picture:
    """One picture of a dataset.

    Attributes:
        path: The picture's file.
        label: Its size and its objects, as ``tasks/objects.py`` describes them, in the picture turned upright.
        label_file: The file that holds its objects. With YOLO, that file need not exist.
        keys: Where each object of the label stands in that file, in the format's own terms.
        orientation: The EXIF orientation that the file's coordinates lack, or 1 if they are upright already.
    """

    path: Path
    label: Label
    label_file: Path
    keys: tuple[Any, ...] = ()
    orientation: int = 1


class ObjectDataset(ABC):
    """A dataset whose pictures have boxes or masks.

    Attributes:
        source: The folder or the file that the user named.
        picture_folder: Where the user said that the pictures are, if they did.
        pictures: The pictures that can be judged.
        names: The name of every class that the dataset declares, by its tag.
        problems: What is wrong with single files or boxes, as pairs of a file and a sentence. None of it ends a scan.
    """

    #: The name of the format in a log, and for people.
    format: ClassVar[str]
    task_name: ClassVar[str]

    def __init__(self, source: Path, picture_folder: Path | None = None) -> None:
        self.source = Path(os.path.abspath(source))
        self.picture_folder = picture_folder and Path(os.path.abspath(picture_folder))
        self.names: dict[Any, str] = {}
        self.problems: list[tuple[Path, str]] = []
        self._label_files = self.label_files(self.source)
        self.pictures = self._read(self._label_files)
        if not any(picture.label[1] for picture in self.pictures):
            cause = "".join(f" {path}: {sentence}" for path, sentence in self.problems[:1])
            raise RecordError(f"{source} looks like {self.format}, but no picture has a label that can be read.{cause}")

    @staticmethod
    @abstractmethod
    def label_files(source: Path) -> list[Path]:
        """Return the files by which ``source`` is known to have this format, or none if it has not."""

    @abstractmethod
    def _read(self, files: list[Path]) -> list[Picture]:
        """Return the pictures that ``files`` describe, and fill in ``names`` and ``problems``."""

    @abstractmethod
    def rewritten(self, edits: dict[Picture, Edit], dropped: list[Picture]) -> Rewritten:
        """Return the label files that change when the ``edits`` are made and the ``dropped`` pictures are removed."""

    def pointed_to(self, root: Path, output: Path) -> Rewritten:
        """Return the files of this copy that still name the original's folder ``root``, changed to name ``output``."""
        return {}

    def files(self) -> list[Path]:
        """Return the files that a copy of the dataset needs at the least."""
        own = [path for picture in self.pictures for path in (picture.path, picture.label_file) if path.exists()]
        return list(dict.fromkeys([*self._label_files, *own]))

    def root(self) -> Path:
        """Return the lowest folder that holds the source and all the dataset's files."""
        home = self.source if self.source.is_dir() else self.source.parent
        return Path(os.path.commonpath([home, *self.files()]))

    def label_after(self, picture: Picture, edit: Edit) -> Label:
        """Return the label that reading ``picture`` must give once the ``edit`` has been written."""
        return edit.applied(picture.label)
