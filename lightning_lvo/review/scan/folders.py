"""Reads a folder that has a subfolder of pictures, sounds or texts for each class, also within splits."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

from lightning_lvo.common.files import RecordError
from lightning_lvo.exceptions import warn
from lightning_lvo.records.tables import format_of
from lightning_lvo.review.scan.data import Request, ScanData, Split
from lightning_lvo.review.scan.files import SOUNDS, TEXTS, FileKind, kind_of_file
from lightning_lvo.review.scan.models import encode
from lightning_lvo.review.scan.splits import choose_splits, split_of
from lightning_lvo.tasks import MULTICLASS, TASKS

# These options mean nothing without a table.
_TABLE_OPTIONS = ("label", "id", "annotator", "sentence", "separator", "columns", "root")


def _subfolders(root: Path) -> list[str]:
    return sorted(one.name for one in os.scandir(root) if one.is_dir() and not one.name.startswith((".", "__MACOSX")))


def _files_under(folder: Path) -> list[str]:
    """Return the files in the order of torchvision's ``ImageFolder``, without hidden ones such as macOS leaves."""
    walk = sorted(os.walk(os.path.abspath(folder), followlinks=True))
    paths = (os.path.join(parent, name) for parent, _, names in walk for name in sorted(names))
    return [path for path in paths if f"{os.sep}." not in path.removeprefix(os.path.abspath(folder))]


def _split_folders(request: Request) -> dict[str, Path]:
    """Return the folder of each split. A folder of class folders is its own only split."""
    names = _subfolders(request.path)
    if request.part is not None:
        if request.part not in names:
            raise RecordError(f"{request.path} has no folder {request.part!r}. Give --part one of {names[:20]}.")
        return {"train": request.path / request.part}
    nested = [name for name in names if _subfolders(request.path / name)]
    n_splits = sum(bool(split_of(name)) for name in nested)
    if not n_splits or (n_splits == 1 and len(nested) == len(names) > 2):  # A class may be named "train" too.
        if names and all(map(split_of, names)):
            raise RecordError(f"{request.path} holds the splits {names}, but no class folders in them. Give a table.")
        return {"train": request.path}
    splits = choose_splits(request, names)
    return {split: request.path / name for split, name in splits.items()}


def _kind_of_samples(paths: list[str]) -> FileKind | None:
    """Return the kind of most of the files, or None if none of them can be a sample."""
    kinds = Counter(filter(None, map(kind_of_file, paths)))
    # A caption or a transcript often lies beside each picture or sound.
    kind = max(kinds, key=lambda one: kinds[one] / (3 if one is TEXTS else 1), default=None)
    if kind is None and not any(os.path.splitext(path)[1].strip(".0123456789") for path in paths):
        return TEXTS  # Messages are often saved under their numbers alone.
    return kind


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:10])) + ", ..." * (len(names) > 10)


def _no_classes(root: Path) -> RecordError:
    tables = [path for path in sorted(root.iterdir()) if format_of(path) and path.suffix != ".txt"]
    cure = f"Or scan a table, such as {tables[0]}." if tables else "Or give a table of the files and their labels."
    return RecordError(
        f"{root} needs a subfolder of pictures, sounds or texts for each class, and at least two. {cure}"
    )


def _require_folder_options(request: Request) -> None:
    if request.output.resolve().is_relative_to(request.path.resolve()):
        raise RecordError(
            f"{request.output} lies inside {request.path}, where it would be a class. Choose another with -o."
        )
    for option in _TABLE_OPTIONS:
        if getattr(request, option) is not None:
            raise RecordError(f"--{option} is for a table, and {request.path} is a folder. Give the table's path.")
    TASKS[request.task or MULTICLASS.name].require_one_class("A scan of class folders", "Leave out --task.")


def read_class_folders(request: Request) -> ScanData:
    """Return the samples of a folder. Class ids are those that ``ImageFolder`` gives to the training split."""
    _require_folder_options(request)
    roots = _split_folders(request)
    files = {split: {name: _files_under(root / name) for name in _subfolders(root)} for split, root in roots.items()}
    found = [path for classes in files.values() for paths in classes.values() for path in paths]
    kind = _kind_of_samples(found)
    if kind is None:
        raise _no_classes(roots["train"])
    samples = {path for path in found if kind_of_file(path) is kind} or set(found)
    if others := [path for path in found if path not in samples]:
        request.tell(f"left out, as they are not {kind.name}: {len(others):,} file(s), such as {others[0]}")

    ids: dict[str, int] = {}
    paths: list[str] = []
    labels: list[Any] = []
    splits: list[Split] = []
    top = {"folder": os.path.abspath(request.path)} if len(roots) > 1 else None
    for split, root in roots.items():
        own = {path: name for name, some in files[split].items() for path in some if path in samples}
        names = list(dict.fromkeys(own.values()))
        if len(names) < 2 and not splits:
            raise _no_classes(root)
        new = [name for name in names if name not in ids]
        if splits and own and new == names:
            request.tell(f"left out: {root} (none of its folders is a class of {roots['train']})")
            continue
        if splits and new:
            warn(f"{root} has class folders that {roots['train']} lacks: {_some(new)}. Check their spelling.")
        if loose := sum(kind_of_file(one.name) is kind for one in os.scandir(root) if one.name[0] != "."):
            request.tell(f"left out, as they lie in no class folder: {loose:,} file(s) in {root}")
        if own:
            request.tell(f"{len(own):,} {kind.name} in {len(names):,} class folders of {root}: {_some(names)}")
            known = {"paths": list(own), "root": os.path.abspath(root), "table": top}
            splits.append(Split(split, slice(len(paths), len(paths) + len(own)), known))
            paths += own
            labels += [ids.setdefault(name, len(ids)) for name in own.values()]

    def sample(row: int) -> Any:
        return kind.open(paths[row], paths[row], request.encoding)

    model = (request.text_encoder if kind is TEXTS else None) or request.encoder
    features = encode(request, kind.name, sample, len(paths), model)
    return ScanData(features, labels, splits, content=None if kind is SOUNDS else sample, class_names=list(ids))
