"""`find_noisy_labels` on feature maps, with boxes or masks."""

import pickle

import numpy as np
import pytest
import torch

import toy_objects
from lightning_lvo import find_noisy_labels
from lightning_lvo.tasks.objects import overlaps
from toy_objects import AROUND_NOTHING, MISSING, TWICE, WRONG_CLASS

RIGHT = toy_objects.scenes()
GIVEN = toy_objects.with_faults(RIGHT)
MAPS = [scene.feature_map for scene in RIGHT]
TARGETS = [scene.target for scene in GIVEN]


def test_each_fault_of_boxes_is_found_and_its_suggestion_is_the_right_label():
    before = torch.get_rng_state()
    report = find_noisy_labels(MAPS, TARGETS)
    assert torch.equal(before, torch.get_rng_state())
    assert report.task == "detection"
    assert sorted(report.indices) == [WRONG_CLASS, MISSING, AROUND_NOTHING, TWICE]
    for row, target in zip(report.indices, report.suggested, strict=True):
        ious = overlaps(target["boxes"], RIGHT[row].boxes)[0]
        assert len(ious) == 3 and (ious.max(1) > 0.7).all()
        assert target["labels"] == RIGHT[row].classes[ious.argmax(1)].tolist()
    assert (report.label_scores[WRONG_CLASS] > 0.5).tolist() == [True, False, False]
    words = pickle.loads(pickle.dumps(report)).to_frame().objects
    assert "missing" in words[MISSING] and "around nothing" in words[AROUND_NOTHING] and "twice" in words[TWICE]


def test_right_boxes_given_as_fractions_are_left_alone_also_beside_empty_and_unlabeled_pictures():
    targets = [{"boxes": scene.boxes / [64, 48, 64, 48], "labels": scene.classes.astype(str)} for scene in RIGHT]
    maps = torch.stack([*MAPS, MAPS[0], torch.zeros_like(MAPS[0])])
    assert len(find_noisy_labels(maps, [*targets, None, {"boxes": [], "labels": []}]).indices) == 0


def test_a_region_of_the_wrong_class_and_a_forgotten_one_are_found():
    masks = np.stack([scene.mask for scene in GIVEN[:2] + RIGHT[2:]])
    masks[:, 0] = 255
    report = find_noisy_labels(MAPS, masks)
    assert (report.task, sorted(report.indices), report.classes.tolist()) == ("segmentation", [0, 1], [0, 1, 2, 3])
    for row, regions in zip(report.indices, report.suggested, strict=True):
        assert sorted(regions["labels"]) == [0, 1, 2, 3]
        assert overlaps(regions["boxes"] * 1.0, RIGHT[row].boxes)[0].max(0).min() > 0.5


def test_masks_of_0_and_255_have_two_classes():
    report = find_noisy_labels(MAPS, [255 * (scene.mask > 0) for scene in RIGHT])
    assert (report.classes.tolist(), len(report.indices)) == ([0, 255], 0)


def test_features_that_show_nothing_propose_nothing():
    maps = torch.randn(40, 8, 12, 16)
    with pytest.warns(UserWarning, match="chance"):
        assert find_noisy_labels(maps, TARGETS).indices.tolist() == [TWICE]


def test_trusted_pictures_are_not_flagged():
    assert sorted(find_noisy_labels(MAPS, TARGETS, trusted=[MISSING, TWICE]).indices) == [WRONG_CLASS, AROUND_NOTHING]


@pytest.mark.parametrize(
    ("maps", "change", "message"),
    [
        (MAPS[1:], {}, "39 maps"),
        ([*MAPS[:-1], MAPS[0][:2]], {}, "picture 39 have the shape"),
        ([*MAPS[:-1], MAPS[0] * np.nan], {}, "picture 39 are not all finite"),
        (MAPS, {"size": None}, 'picture 0 .* "size"'),
        (MAPS, {"labels": [1]}, "3 boxes but 1 labels"),
        (MAPS, {"boxes": [[30, 30, 5, 5]] * 3}, "not a width and a height"),
    ],
)
def test_bad_input_names_the_picture_and_the_fix(maps, change, message):
    with pytest.raises(ValueError, match=message):
        find_noisy_labels(maps, [TARGETS[0] | change, *TARGETS[1:]])
