"""Reads a dataset of boxes or masks, and encodes each of its pictures as a feature map."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.formats import FORMATS, formats_at
from lightning_lvo.records.formats.base import ObjectDataset, Picture
from lightning_lvo.records.spill import SpilledArrays
from lightning_lvo.review.scan.data import PROBLEMS, Request, ScanData, Split
from lightning_lvo.review.scan.models import DEFAULT_MODELS, best_device
from lightning_lvo.tasks.objects import CheckedLabel, corners_of

# A picture is encoded with the first of these as its longer side at which most objects span a patch of this size.
_SIDES, _PATCH, _MOST = (448, 672, 896), 14, 0.75
_MAX_PRINTED_PROBLEMS = 10
_TABLE_OPTIONS = ("label", "id", "annotator", "sentence", "separator", "columns", "part", "unlabeled")


def _dataset_at(request: Request) -> ObjectDataset | None:
    kinds = [kind for kind in formats_at(request.path) if request.task in (None, kind.task_name)]
    if len(kinds) > 1:
        cure = "Choose one with --task, or scan the COCO file, the data.yaml or the folder that holds only one of them."
        raise RecordError(f"{request.path} holds labels as {' and as '.join(kind.format for kind in kinds)}. {cure}")
    if not kinds and request.task in {kind.task_name for kind in FORMATS.values()}:
        raise RecordError(
            f"{request.path} holds no labels for {request.task}. Give a COCO file, a folder with YOLO's data.yaml or "
            "with Pascal VOC's XML files, or a folder with images/ beside masks/."
        )
    if kinds and (given := [name for name in _TABLE_OPTIONS if getattr(request, name) is not None]):
        raise RecordError(f"{request.path} holds {kinds[0].format}, where --{given[0]} means nothing. Leave it out.")
    return kinds[0](request.path, request.root) if kinds else None


def _side_for(pictures: list[Picture]) -> int:
    """Return the longer side at which the pictures keep their small objects."""
    sizes = []
    for picture in pictures:
        corners, size = corners_of(picture.label), np.array(picture.label[0])
        sizes.append(np.sqrt(((corners[:, 2:] - corners[:, :2]) * size / size.max()).prod(1)))
    small = np.quantile(np.concatenate(sizes), 1 - _MOST)
    return next((side for side in _SIDES if small * side >= _PATCH), _SIDES[-1])


def _feature_maps(request: Request, dataset: ObjectDataset) -> SpilledArrays:
    """Encode the pictures. One that cannot be read is listed as a problem, and leaves the dataset."""
    from PIL import Image

    from lightning_lvo.common.pictures import read_picture
    from lightning_lvo.encoders.patches import PatchEncoder, encode_patches
    from lightning_lvo.filtering.runtime.progress import progress

    name, device, side = request.encoder or DEFAULT_MODELS["pictures"], best_device(), _side_for(dataset.pictures)
    request.tell(f"model for pictures: {name} at {side} pixels, on {device} (choose another with --encoder)")
    pictures, dataset.pictures = dataset.pictures, []

    def readable() -> Iterator[Any]:
        for picture in pictures:
            try:
                opened = read_picture(picture.path)
            except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
                dataset.problems.append((picture.path, f"The picture cannot be read ({error}), so it is not judged."))
                continue
            dataset.pictures.append(picture)
            yield opened
        if len(dataset.pictures) < 2:
            raise RecordError(f"{request.path} has fewer than two pictures that can be read. A label needs others.")

    with progress("encoding", len(pictures)) as advance:
        return SpilledArrays(encode_patches(PatchEncoder(name, device, side), readable(), advance))


def _tell_problems(request: Request, problems: list[tuple[Path, str]]) -> None:
    for path, sentence in problems[:_MAX_PRINTED_PROBLEMS]:
        request.tell(f"{path}: {sentence}")
    if len(problems) > _MAX_PRINTED_PROBLEMS:
        request.tell(f"there are {len(problems):,} such problems; {PROBLEMS} in the log's folder lists them all")


def read_objects(request: Request) -> ScanData | None:
    """Return the pictures of a dataset of boxes or masks, or None for any other input. All splits are judged as one."""
    from lightning_lvo.common.pictures import read_picture

    dataset = _dataset_at(request)
    if dataset is None:
        return None
    n_objects = sum(len(picture.label[1]) for picture in dataset.pictures)
    request.tell(f"{dataset.format}: {len(dataset.pictures):,} pictures with {n_objects:,} objects")
    maps = _feature_maps(request, dataset)
    _tell_problems(request, dataset.problems)
    paths = [str(picture.path) for picture in dataset.pictures]
    folder = dataset.picture_folder and str(dataset.picture_folder)
    source = {"format": dataset.format, "folder": str(dataset.source), "pictures": folder}
    known = {"paths": paths, "root": str(dataset.root()), "table": source}
    return ScanData(
        features=maps,
        labels=[CheckedLabel(picture.label) for picture in dataset.pictures],
        splits=[Split("train", slice(0, len(paths)), known)],
        task=dataset.task_name,
        content=lambda row: read_picture(paths[row]),
        class_names=dataset.names,
        problems=dataset.problems,
    )
