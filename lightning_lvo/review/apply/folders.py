"""Writes a folder with one subfolder for each class, from copies of the samples' files.

ImageFolder takes every subfolder for a class and ignores loose files, so what is set aside lies loose at the top.
"""

import os
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np
from tqdm.auto import tqdm

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_typed, write_sheet
from lightning_lvo.exceptions import warn
from lightning_lvo.records.paths import Files
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import HeaderRule, read_table
from lightning_lvo.review.apply.fixes import Fixes

MANIFEST = "manifest.csv"
_COLUMNS = ("source", "target", "status", "given", "label")
_PARTIAL = ".lightning-lvo.partial"
# This matches what a file name cannot hold on some system, and what would change its meaning.
_UNSAFE = re.compile(r'[/\\:*?"<>|\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]|^\.|[. ]$')
_LONGEST_NAME_BYTES = 200


def _safe(name: str) -> str:
    return _UNSAFE.sub("_", name).encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore") or "_"


def _distinct(names: Iterable[str]) -> list[str]:
    """Return ``names``, numbered where two would be one file, also on a system that ignores letter case."""
    taken = {MANIFEST}
    result = []
    for name in names:
        stem, suffix = os.path.splitext(name)
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{stem}_{number}{suffix}"
        taken.add(name.casefold())
        result.append(name)
    return result


def _targets(samples: Samples, sources: list[str], labels: np.ndarray, status: np.ndarray) -> list[str]:
    names = samples.task.folder_names(samples.classes, samples.names)
    folders = [*_distinct(map(_safe, names)), "none"]
    lost = [name for code, name in enumerate(names) if code in samples.given and code not in labels]
    if lost:
        warn(f"No picture is left in {lost[:5]}, so the new folder numbers its classes anew.")
    wanted = []
    for source, given, label, why in zip(sources, samples.given, labels, status, strict=True):
        stem, suffix = os.path.splitext(os.path.basename(source))
        start = f"{folders[label]}/" if label >= 0 else f"{why}--{folders[given][:40]}--"
        wanted.append(start + _safe(stem)[:150] + (suffix and f".{_safe(suffix[1:])}"))
    # A picture that stays in its class keeps its name, ahead of one that moves in.
    order = np.argsort(labels != samples.given, kind="stable")
    targets = dict(zip(order.tolist(), _distinct(wanted[row] for row in order), strict=True))
    return [targets[row] for row in range(len(wanted))]


def _written_before(output: Path) -> dict[str, str] | None:
    """Return the source of each file that an earlier ``apply`` meant to write, or None if none wrote here."""
    path = output / MANIFEST
    if not path.is_file() or not path.read_bytes().startswith(",".join(_COLUMNS).encode()):
        return None
    rows = read_table(path, HeaderRule([set(_COLUMNS)]), "utf-8").text_rows(_COLUMNS)
    return {as_typed(cells["target"]): as_typed(cells["source"]) for _, cells in rows}


def _inside(output: Path, target: str) -> Path:
    path = output.joinpath(*PurePosixPath(target).parts)
    if not path.parent.resolve().is_relative_to(output.resolve()) or path.name == "..":
        raise RecordError(f"{path} leads out of {output}. Choose a new folder with -o.")
    return path


def _is_copy(path: Path, source: str) -> bool:
    with suppress(OSError):
        copy, original = path.stat(), os.stat(source)
        return copy.st_size == original.st_size and abs(copy.st_mtime - original.st_mtime) < 2
    return False


def _require_apart(output: Path, sources: set[str]) -> None:
    target = output.resolve()
    folders = {Path(folder).resolve() for folder in sources}
    if any(target.is_relative_to(folder) or folder.is_relative_to(target) for folder in folders):
        raise RecordError(f"{output} overlaps the original data, which stays untouched. Choose another folder with -o.")
    if output.exists() and not output.is_dir():
        raise RecordError(f"{output} is a file. Give -o a new folder, or a name that ends in .csv for a label file.")


def _require_free(output: Path, plan: dict[str, str], force: bool) -> dict[str, str]:
    """Refuse an output that holds anything of the user's, and return what an earlier ``apply`` wrote there."""
    before = _written_before(output)
    if before is None:
        foreign = [path for path in output.glob("*") if not path.name.endswith(".tmp")]
    else:
        paths = {name: _inside(output, name) for name in {*plan, *before}}
        foreign = [path for name, path in paths.items() if path.exists() and not _is_copy(path, before.get(name, ""))]
    if foreign and not force:
        raise RecordError(
            f"{foreign[0]} is not as lightning-lvo wrote it. Choose a new folder with -o, or pass --force."
        )
    return before or {}


def _plan(fixes: Fixes) -> dict[str, str]:
    """Return the source of each new file, by its path inside the new folder, in the order of the samples."""
    files = Files(fixes.samples).absolute
    if missing := [path for path in files if not os.path.isfile(path)]:
        raise RecordError(
            f"{len(missing):,} of the run's files are not where they were, such as {missing[0]!r}. Put them back, or "
            "give -o a name that ends in .csv for a label file."
        )
    return dict(zip(_targets(fixes.samples, files, fixes.labels, fixes.status), files, strict=True))


def _copy(fixes: Fixes, plan: dict[str, str], before: dict[str, str], output: Path) -> None:
    """Carry out the ``plan`` in a folder that holds the files ``before``. The manifest is written first."""
    output.mkdir(parents=True, exist_ok=True)
    for name, source in before.items():
        if plan.get(name) != source:
            path = _inside(output, name)
            path.unlink(missing_ok=True)
            if path.parent != output and path.parent.is_dir() and not any(path.parent.iterdir()):
                path.parent.rmdir()  # ImageFolder refuses an empty class.
    samples = fixes.samples
    columns = (
        list(plan.values()),
        list(plan),
        fixes.status.tolist(),
        *map(samples.shown, (samples.given, fixes.labels)),
    )
    write_sheet(output / MANIFEST, dict(zip(_COLUMNS, columns, strict=True)))
    for name, source in tqdm(plan.items(), "Copying", unit=" files", leave=False):
        path = _inside(output, name)
        if before.get(name) != source or not _is_copy(path, source):
            path.parent.mkdir(exist_ok=True)
            (output / _PARTIAL).unlink(missing_ok=True)
            shutil.copy2(source, output / _PARTIAL)
            if (output / _PARTIAL).stat().st_size != os.stat(source).st_size:
                raise RecordError(f"The copy of {source} is not whole. Check the disk, and run the same command again.")
            (output / _PARTIAL).replace(path)


def _warn_of_other_files(root: str, copied: set[str]) -> None:
    found = (os.path.join(parent, name) for parent, _, names in os.walk(root) for name in names)
    if others := sorted(path for path in found if path not in copied and f"{os.sep}." not in path[len(root) :]):
        warn(f"{len(others):,} file(s) in {root} are no samples, and are not copied, such as {others[0]}.")


def write_folders(folders: dict[Path, Fixes], output: Path, force: bool) -> list[list[str]]:
    """Copy every sample's file to its class's folder, and return each sample's path inside each of the ``folders``.

    Args:
        folders: The folder for the fixes of each split.
        output: The folder that is, or holds, all of them.
        force: Whether they may hold files that an earlier ``apply`` did not write.
    """
    samples = next(iter(folders.values())).samples
    root = (samples.table or {}).get("folder") or samples.root
    plans = {folder: _plan(fixes) for folder, fixes in folders.items()}
    sources = [source for plan in plans.values() for source in plan.values()]
    _require_apart(output, {root or sources[0], *map(os.path.dirname, sources)})
    befores = {folder: _require_free(folder, plan, force) for folder, plan in plans.items()}
    for folder, fixes in folders.items():
        _copy(fixes, plans[folder], befores[folder], folder)
    if root:
        _warn_of_other_files(
            root, {*sources, *(os.path.join(str(one.samples.root), MANIFEST) for one in folders.values())}
        )
    return [list(plan) for plan in plans.values()]
