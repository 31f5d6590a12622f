"""How well faults in boxes and masks are found, beside cleanlab on the same features.

python benchmarks/objects.py --data-dir DATA
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cleanlab.filter import find_label_issues
from cleanlab.segmentation.rank import get_label_quality_scores
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.preprocessing import scale

import objects_data as sets
from lightning_lvo import LabelReport, find_noisy_labels
from lightning_lvo.filtering.report import entries_of, flagged_entries
from lightning_lvo.tasks.masks import VOID, judged_regions, painted, pixels_of
from lightning_lvo.tasks.objects import Edit, overlaps
from tables import markdown

Figures = dict[str, float]
_PENALTY, _PATCHES_TO_FIT = 0.01, 30_000


def _flags(report: LabelReport) -> tuple[np.ndarray, int]:
    """Whether each given object is flagged, and the number of flagged proposals."""
    labels, flagged = entries_of(report)[0], flagged_entries(report)
    is_flagged = np.isin(labels.task.entries(labels).keys, flagged.keys)
    return is_flagged, len(flagged) - int(is_flagged.sum())


def _accepted(report: LabelReport) -> list[Edit]:
    """What ``apply --accept-above 0.5`` changes in each picture."""
    labels, flagged = entries_of(report)[0], flagged_entries(report)
    given = labels.classes[labels.codes]
    new = labels.task.suggestions(given, np.arange(len(given)), flagged[flagged.scores * flagged.shares >= 0.5])
    return list(map(Edit.between, given, new))


def _cleanlab_flags(report: LabelReport, maps: list[np.ndarray]) -> np.ndarray:
    """cleanlab on 5-fold logistic regression over the same objects' vectors. A picture stays in one fold."""
    labels = entries_of(report)[0]
    pairs = zip(labels.classes[labels.codes], maps, strict=True)
    vectors = torch.cat([labels.task.pooled(label, torch.tensor(one).float().permute(1, 2, 0)) for label, one in pairs])
    objects = labels.task.entries(labels)
    classes = objects.values.astype(int)
    model, folds = LogisticRegression(C=_PENALTY, max_iter=200), GroupKFold(5)
    shares = cross_val_predict(model, scale(vectors), classes, groups=objects.rows, cv=folds, method="predict_proba")
    return find_label_issues(classes, shares, n_jobs=1)


def _wrong_class_figures(report: LabelReport, maps: list[np.ndarray], is_wrong: np.ndarray, n_left: int) -> Figures:
    return {
        "wrong before": is_wrong.mean(),
        "F1": f1_score(is_wrong, _flags(report)[0]),
        "F1, cleanlab": f1_score(is_wrong, _cleanlab_flags(report, maps)),
        "wrong after accepting": n_left / len(is_wrong),
    }


def clean(data: sets.Pictures, maps: list[np.ndarray], rng: np.random.Generator) -> Figures:
    report = find_noisy_labels(maps, data.labels)
    is_flagged, n_proposals = _flags(report)
    return {
        "objects flagged": is_flagged.mean(),
        "objects flagged, cleanlab": _cleanlab_flags(report, maps).mean(),
        "proposals flagged, for every 100 objects": n_proposals / len(is_flagged),
    }


def wrong_boxes(data: sets.Pictures, maps: list[np.ndarray], rng: np.random.Generator) -> Figures:
    """A removed box and an added one both count as wrong afterward."""
    given = sets.with_wrong_boxes(data, rng)
    report = find_noisy_labels(maps, given)
    n_left = 0
    for edit, target, right in zip(_accepted(report), given, data.labels, strict=True):
        tags = [None if at in edit.removed else edit.relabeled.get(at, tag) for at, tag in enumerate(target["labels"])]
        n_left += len(edit.added) + sum(tag != other for tag, other in zip(tags, right["labels"], strict=True))
    is_wrong = np.concatenate([one["labels"] != right["labels"] for one, right in zip(given, data.labels, strict=True)])
    return _wrong_class_figures(report, maps, is_wrong, n_left)


def _are_mostly_wrong(mask: np.ndarray, right: np.ndarray) -> list[bool]:
    return [(right[box][pixels] != tag).mean() > 0.5 for tag, box, pixels in judged_regions(mask, VOID)]


def wrong_regions(data: sets.Pictures, maps: list[np.ndarray], rng: np.random.Generator) -> Figures:
    """A region is wrong if most of its pixels are."""
    given = sets.with_wrong_regions(data, rng)
    report = find_noisy_labels(maps, given)
    fixed = [painted(mask, edit, VOID) for mask, edit in zip(given, _accepted(report), strict=True)]
    is_wrong, is_left = (np.concatenate(list(map(_are_mostly_wrong, masks, data.labels))) for masks in (given, fixed))
    return _wrong_class_figures(report, maps, is_wrong, int(is_left.sum()))


def _proposals(report: LabelReport) -> Any:
    labels, entries = entries_of(report)
    return entries[~np.isin(entries.keys, labels.task.entries(labels).keys)]


def _top_proposals(report: LabelReport, missing: list[np.ndarray], count: int) -> Figures:
    found = _proposals(report)
    pairs = zip(found.shapes, found.rows, strict=True)
    is_hit = np.array([overlaps(box[None], missing[row])[0].max(initial=0) >= 0.5 for box, row in pairs])
    return {
        f"the top {count} proposals that match at IoU 0.5": is_hit[np.argsort(-found.scores)[:count]].mean(),
        "proposals flagged, for every 100 objects": _flags(report)[1] / len(_flags(report)[0]),
    }


def removed_boxes(data: sets.Pictures, maps: list[np.ndarray], rng: np.random.Generator) -> Figures:
    given, removed = sets.with_removed_boxes(data, rng)
    return _top_proposals(find_noisy_labels(maps, given), removed, 50)


def added_boxes(data: sets.Pictures, maps: list[np.ndarray], rng: np.random.Generator) -> Figures:
    given = sets.with_added_boxes(data, rng)
    pairs = zip(given, data.labels, strict=True)
    is_added = np.concatenate([np.arange(len(one["labels"])) >= len(right["labels"]) for one, right in pairs])
    return {"F1": f1_score(is_added, _flags(find_noisy_labels(maps, given))[0])}


def _cleanlab_pixel_scores(maps: list[np.ndarray], masks: list[np.ndarray], n_classes: int) -> tuple[Any, Any]:
    """cleanlab's segmentation scores, on 3-fold logistic regression over the same patches. Higher is worse."""
    patches = scale(np.concatenate([one.reshape(len(one), -1).T for one in maps]).astype(np.float32), copy=False)
    step = masks[0].shape[0] // maps[0].shape[1]
    classes = np.concatenate([mask[step // 2 :: step, step // 2 :: step].ravel() for mask in masks])
    folds = np.repeat(np.arange(len(maps)) % 3, len(patches) // len(maps))
    shares = np.zeros((len(patches), n_classes), dtype=np.float32)
    for fold in range(3):
        rows = np.random.default_rng(0).permutation(np.flatnonzero((folds != fold) & (classes != VOID)))
        model = LogisticRegression(C=_PENALTY, max_iter=100).fit(
            *(one[rows[:_PATCHES_TO_FIT]] for one in (patches, classes))
        )
        shares[folds == fold] = model.predict_proba(patches[folds == fold])
    coarse = torch.from_numpy(shares.reshape(len(maps), *maps[0].shape[1:], -1)).permute(0, 3, 1, 2)
    fine = torch.nn.functional.interpolate(coarse, masks[0].shape, mode="bilinear").numpy()
    given = np.where(np.stack(masks) == VOID, fine.argmax(1), masks)  # cleanlab has no void.
    by_picture, by_pixel = get_label_quality_scores(given, fine, n_jobs=1, verbose=False)
    return 1 - by_picture, 1 - by_pixel


def forgotten_regions(data: sets.Pictures, maps: list[np.ndarray], rng: np.random.Generator) -> Figures:
    """A pixel has the score of its region, or of a proposal that covers it."""
    given = sets.with_forgotten_regions(data, rng)
    report = find_noisy_labels(maps, given)
    task, found = entries_of(report)[0].task, _proposals(report)
    by_pixel = np.zeros((len(given), *given[0].shape), dtype=np.float32)
    for row, (mask, scores) in enumerate(zip(given, report.label_scores, strict=True)):
        for (_, box, pixels), score in zip(judged_regions(mask, VOID), scores, strict=True):
            by_pixel[row][box][pixels] = score
    for row, shape, score in zip(found.rows, found.shapes.tolist(), found.scores, strict=True):
        box, inside = pixels_of(task.proposed(0, shape))
        by_pixel[row][box][inside] = np.maximum(by_pixel[row][box][inside], score)
    theirs_by_picture, theirs_by_pixel = _cleanlab_pixel_scores(maps, given, len(data.names))
    is_wrong, has_class = np.stack(given) != np.stack(data.labels), np.stack(given) != VOID
    sampled = has_class & (rng.random(has_class.shape) < 0.2)
    return {
        "average precision by pixel": average_precision_score(is_wrong[sampled], by_pixel[sampled]),
        "by pixel, cleanlab": average_precision_score(is_wrong[sampled], theirs_by_pixel[sampled]),
        "average precision by picture": average_precision_score(is_wrong.any((1, 2)), report.scores),
        "by picture, cleanlab": average_precision_score(is_wrong.any((1, 2)), theirs_by_picture),
    }


def tasks(data_dir: Path) -> dict[str, tuple[Callable[[], sets.Pictures], Callable[..., Figures], bool]]:
    """Each task's data, its measure, and whether it injects faults."""

    def aquarium() -> sets.Pictures:
        return sets.boxes("det_aquarium", data_dir)

    def camvid() -> sets.Pictures:
        return sets.camvid(data_dir)

    def missing_cells(data: sets.Pictures, maps: list[np.ndarray], rng: np.random.Generator) -> Figures:
        corrected = [target["boxes"] for target in sets.boxes("det_bccd", data_dir).labels]
        return _top_proposals(find_noisy_labels(maps, data.labels), corrected, 100)

    return {
        "bccd-missing": (lambda: sets.boxes("det_bccd", data_dir, "given_"), missing_cells, False),
        "aquarium-clean": (aquarium, clean, False),
        "aquarium-wrong-class": (aquarium, wrong_boxes, True),
        "aquarium-removed": (aquarium, removed_boxes, True),
        "aquarium-added": (aquarium, added_boxes, True),
        "camvid-clean": (camvid, clean, False),
        "camvid-wrong-class": (camvid, wrong_regions, True),
        "camvid-forgotten": (camvid, forgotten_regions, True),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--tasks", nargs="+", choices=list(tasks(Path())), default=list(tasks(Path())))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(markdown(["Task", "Figure", "Percent"], []))
    for name in arguments.tasks:
        load, measure, has_seeds = tasks(arguments.data_dir)[name]
        data = load()
        maps = sets.feature_maps(data.pictures)
        figures = defaultdict(list)
        for seed in range(arguments.seeds if has_seeds else 1):
            for figure, value in measure(data, maps, np.random.default_rng(seed)).items():
                figures[figure].append(value)
        for figure, values in figures.items():
            print(f"| {name} | {figure} | {100 * np.mean(values):.1f} |", flush=True)


if __name__ == "__main__":
    main()
