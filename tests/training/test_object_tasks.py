"""The one line with a segmentation module, and with torchvision's detectors."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torchmetrics import JaccardIndex
from torchvision.models.detection import FCOS, FasterRCNN
from torchvision.transforms import v2

from lightning_lvo import LVOCallback, LVODataset
from toy_object_training import MOVING, RIGHT, WRONG, Squares, detector, fit, segmenter, with_dice


def test_a_wrong_class_within_a_picture_is_served_as_the_ignore_index_under_augmentation():
    callback = LVOCallback()
    module = fit(segmenter(ignore_index=255), Squares(True, v2.Compose(MOVING), torch.uint8), callback)
    assert (callback.report.task, sorted(callback.report.indices)) == ("segmentation", WRONG)
    assert sorted(row for row, _ in module.last_epoch) == list(range(80))
    ignored = {row: mask for row, mask in module.last_epoch if (mask == 255).any()}
    assert set(ignored) <= set(WRONG) and len(ignored) >= 8
    assert all(2 not in mask and mask.dtype == torch.uint8 for mask in ignored.values())


@pytest.mark.parametrize("action", ["mask", "relabel"])
@pytest.mark.parametrize("has_features", [False, True])
def test_wrong_pixels_that_merge_with_a_right_region_are_ignored_and_the_right_ones_never_relabeled(
    action, has_features
):
    class Merged(Squares):
        """In the WRONG pictures, the red square is called background."""

        def __getitem__(self, row):
            picture, mask, _ = super().__getitem__(row)
            return picture, mask.masked_fill(torch.from_numpy(RIGHT[row].mask == 1) & (row in WRONG), 0), row

    callback = LVOCallback(action, features=[scene.feature_map for scene in RIGHT] if has_features else None)
    module = fit(segmenter(ignore_index=255), Merged(True), callback)
    assert sorted(callback.report.indices) == WRONG
    for row, mask in module.last_epoch:
        right = torch.from_numpy(RIGHT[row].mask).long()
        assert torch.equal(mask, right.masked_fill(right < 2, 255) if row in WRONG else right)


def test_the_picture_is_left_out_where_the_loss_cannot_ignore_a_pixel():
    module = fit(segmenter(with_dice), Squares(True), LVOCallback())
    left_out = set(range(80)) - {row for row, _ in module.last_epoch}
    assert left_out <= set(WRONG) and len(left_out) >= 8 and len(module.last_epoch) == 80


def test_the_picture_is_left_out_where_a_metric_cannot_ignore_a_pixel():
    def with_metric(net, x, y):
        module.iou(net(x), y)
        return F.cross_entropy(net(x), y, ignore_index=255)

    module = segmenter(with_metric)
    module.iou = JaccardIndex("multiclass", num_classes=4)
    fit(module, Squares(True), LVOCallback())
    assert len(set(WRONG) - {row for row, _ in module.last_epoch}) >= 8


@pytest.mark.parametrize("n_outputs", [1, 9])
def test_the_last_layer_may_have_one_output_for_two_classes_or_outputs_that_no_mask_uses(n_outputs):
    def only_red(picture, mask):
        return picture, (mask == 1)[None].float() if n_outputs == 1 else mask

    module = (
        segmenter(lambda net, x, y: F.binary_cross_entropy_with_logits(net(x), y)) if n_outputs == 1 else segmenter()
    )
    module.net[2] = nn.Conv2d(12, n_outputs, 1)
    callback = LVOCallback()
    fit(module, Squares(True, only_red), callback)
    assert callback.report.task == "segmentation" and set(callback.report.indices) <= set(WRONG)


def test_flag_trains_the_same_weights_as_no_callback():
    data = Squares(True, v2.Compose(MOVING))
    plain, flagged = fit(segmenter(), data), fit(segmenter(), data, LVOCallback(action="flag"))
    assert all(map(torch.equal, plain.parameters(), flagged.parameters()))


def test_augmentation_that_cannot_be_taken_out_is_refused_and_embed_from_mends_it():
    def flip(picture, mask):
        return (picture.flip(-1), mask.flip(-1)) if random.random() < 0.5 else (picture, mask)

    module = segmenter()
    with pytest.raises(ValueError, match="embed_from"):
        fit(module, Squares(True, flip), LVOCallback())
    assert not module.last_epoch
    callback = LVOCallback()
    fit(module, LVODataset(Squares(True, flip), embed_from=Squares(True)), callback)
    assert sorted(callback.report.indices) == WRONG


def test_feature_maps_of_the_users_own_clean_the_first_epoch_too():
    callback = LVOCallback(features=[scene.feature_map for scene in RIGHT])
    fit(segmenter(), Squares(True), callback)
    assert sorted(callback.report.indices) == WRONG


@pytest.mark.parametrize("kind", [FasterRCNN, FCOS])
def test_a_detector_trains_without_the_pictures_that_have_a_wrong_box(kind):
    callback = LVOCallback()
    data = Squares(False, v2.Compose([*MOVING, v2.SanitizeBoundingBoxes()]))
    module = fit(detector(kind), data, callback, collate_fn=lambda items: tuple(zip(*items, strict=True)))
    assert (callback.report.task, sorted(callback.report.indices)) == ("detection", WRONG)
    left_out = set(range(80)) - {row for row, _ in module.last_epoch}
    assert left_out <= set(WRONG) and len(left_out) >= 8
