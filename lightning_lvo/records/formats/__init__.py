"""Datasets of boxes and masks, read from their own formats and written in them again."""

from pathlib import Path

from lightning_lvo.records.formats.base import ObjectDataset
from lightning_lvo.records.formats.coco import CocoDataset
from lightning_lvo.records.formats.masks import MaskDataset
from lightning_lvo.records.formats.voc import VocDataset
from lightning_lvo.records.formats.yolo import YoloDataset

FORMATS: dict[str, type[ObjectDataset]] = {
    kind.format: kind for kind in (CocoDataset, YoloDataset, VocDataset, MaskDataset)
}


def formats_at(source: Path) -> list[type[ObjectDataset]]:
    """Return the formats whose label files are at ``source``, which is a folder or one such file."""
    return [kind for kind in FORMATS.values() if kind.label_files(source)]
