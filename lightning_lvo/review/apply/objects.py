"""Writes a dataset of boxes or masks again, in its own format and layout. Files that do not change are copied."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.formats import FORMATS
from lightning_lvo.records.formats.base import ObjectDataset, Picture, Rewritten
from lightning_lvo.records.schema import SUMMARY
from lightning_lvo.review.apply.fixes import Fixes, Written
from lightning_lvo.tasks.entry_task import Label
from lightning_lvo.tasks.objects import Edit

# Pascal VOC keeps whole pixels, so a new box may come back this far from where it was drawn.
_ROUNDING = 1.01


def _opened(fixes: Fixes) -> tuple[ObjectDataset, list[Picture]]:
    """Return the dataset as it is now, and the picture of each sample. Refuse one that has changed since the scan."""
    samples, source = fixes.samples, fixes.samples.table or {}
    place, folder = Path(str(source["folder"])), source.get("pictures")
    kind = FORMATS[str(source["format"])]
    if not kind.label_files(place):
        raise RecordError(f"The scanned dataset is no longer at {place}. Put it back, or scan it where it is now.")
    dataset = kind(place, Path(folder) if folder else None)
    by_path = {str(picture.path): picture for picture in dataset.pictures}
    for path, code in zip(samples.paths or (), samples.given.tolist(), strict=True):
        if path not in by_path or by_path[path].label != samples.classes[code]:
            raise RecordError(f"{path} or its label has changed since the scan. Scan {place} again.")
    return dataset, [by_path[path] for path in samples.paths or ()]


def _files_to_copy(dataset: ObjectDataset, root: Path) -> list[Path]:
    """Return all that the dataset's own folder holds, but for logs. Of a folder above it, only the dataset's files."""
    if root != dataset.source and (root != dataset.source.parent or dataset.source.suffix.lower() == ".json"):
        return dataset.files()
    paths = []
    for parent, folders, names in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if name != ".git" and not Path(parent, name, SUMMARY).exists()]
        paths += [Path(parent, name) for name in (*folders, *names)]
    return paths


def _is_close(first: Label, second: Label) -> bool:
    if first == second:
        return True
    unmatched = list(second[1])
    for tag, *place in first[1]:
        near = (one for one in unmatched if one[0] == tag and np.allclose(one[1:5], place[:4], rtol=0, atol=_ROUNDING))
        if (match := next(near, None)) is None:
            return False
        unmatched.remove(match)
    return not unmatched


def _require_as_decided(copy: ObjectDataset, expected: dict[Path, Label]) -> None:
    """Read the new dataset back, and refuse it unless every picture has the label that it should."""
    found = {picture.path: picture.label for picture in copy.pictures}
    for path in found.keys() | expected.keys():
        if path not in found or path not in expected or not _is_close(found[path], expected[path]):
            raise RecordError(f"The label of {path.name} would not be written as decided, so nothing was written.")


def _write_tree(paths: list[Path], rewritten: Rewritten, root: Path, folder: Path) -> None:
    for path in tqdm(dict.fromkeys([*paths, *rewritten]), "Copying", unit=" files", leave=False, disable=None):
        target = folder / path.relative_to(root)
        target.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            target.mkdir(exist_ok=True)
        elif path not in rewritten and path.exists():
            shutil.copy2(path, target)
        elif (content := rewritten.get(path)) is not None:
            target.write_bytes(content)


def _require_free(output: Path, dataset: ObjectDataset, files: list[Path], force: bool) -> None:
    target = output.resolve()
    is_inside = (
        output.suffix.lower() != ".json" and dataset.source.is_dir() and target.is_relative_to(dataset.source.resolve())
    )
    if is_inside or any(path.resolve().is_relative_to(target) for path in (dataset.source, Path.cwd(), *files)):
        raise RecordError(f"{output} overlaps the original data, which stays untouched. Choose another name with -o.")
    if output.exists() and not force and (output.is_file() or any(output.iterdir())):
        raise RecordError(f"{output} exists. Choose a new name with -o, or pass --force to replace all that it holds.")


def write_objects(fixes: Fixes, output: Path, force: bool) -> Written:
    """Write the fixed dataset to the folder ``output``. A COCO file alone goes to a name that ends in .json."""
    dataset, pictures = _opened(fixes)
    classes = fixes.samples.classes
    edits = {pictures[row]: Edit.between(pictures[row].label, classes[fixes.labels[row]]) for row in fixes.changed}
    dropped = [pictures[row] for row in np.flatnonzero(fixes.is_left_out)]
    rewritten = dataset.rewritten(edits, dropped) | {picture.path: None for picture in dropped}
    labels = {picture.path: picture.label for picture in dataset.pictures if picture.path not in rewritten}
    labels |= {picture.path: dataset.label_after(picture, edit) for picture, edit in edits.items()}

    root = dataset.root()
    is_one_file = output.suffix.lower() == ".json"
    if is_one_file and dataset.source.suffix.lower() != ".json":
        raise RecordError(f"{dataset.source} is not one COCO file, so its copy is a folder. Give -o a folder's name.")
    files = [dataset.source] if is_one_file else _files_to_copy(dataset, root)
    _require_free(output, dataset, files, force)
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".tmp", ".", output.parent) as scratch:
        folder = Path(os.path.abspath(scratch), "fixed")

        def moved(path: Path) -> Path:
            return path if is_one_file and path != dataset.source else folder / path.relative_to(root)

        _write_tree(files, {path: rewritten[path] for path in rewritten if moved(path) != path}, root, folder)
        picture_folder = dataset.picture_folder or (dataset.source.parent if is_one_file else None)
        copy = type(dataset)(moved(dataset.source), picture_folder and moved(picture_folder))
        _require_as_decided(copy, {moved(path): label for path, label in labels.items()})
        if rewritten:
            _write_tree([], copy.pointed_to(root, output.absolute()), folder, folder)
        if output.is_dir():
            output.rename(folder.with_name("replaced"))
        (moved(dataset.source) if is_one_file else folder).replace(output)
    places = np.where(fixes.is_left_out, -1, np.cumsum(~fixes.is_left_out) - 1)
    return Written(fixes, places, [picture.path.relative_to(root).as_posix() for picture in pictures])
