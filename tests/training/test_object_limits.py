"""What keeps a training run on boxes or masks from losing more than it gains."""

import io
from base64 import b64decode

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn
from torchvision.transforms import v2

from lightning_lvo import LVOCallback, LVODataset, LVOWarning
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main
from toy_object_training import MAPS, MOVING, NO_OWN_PASS, RIGHT, WRONG, Edited, Squares, fit, segmenter, with_dice


def changed_share(module, data):
    served = dict(module.last_epoch)
    return np.mean([float((served[row] != data[row][1]).float().mean()) if row in served else 1 for row in range(80)])


@pytest.mark.parametrize("loss", [None, with_dice])
def test_right_masks_are_left_alone_where_the_features_confuse_whole_pictures(loss):
    # The features depend on the light, and every third picture's are those of another picture.
    lights = 0.15 * torch.randn(80, 3, 1, 1, generator=torch.Generator().manual_seed(0))
    maps = [MAPS[row - (row % 3 == 0)] + light for row, light in enumerate(lights)]
    callback, data = LVOCallback(features=maps, **NO_OWN_PASS), Edited(lambda _, mask: mask)
    module = fit(segmenter(loss, ignore_index=255), data, callback)
    assert len(callback.report.indices) > 15 and changed_share(module, data) == 0
    assert "too weak" in RunLog(callback.log_dir).passes[0]["reason"]


@pytest.mark.parametrize("loss", [None, with_dice])
def test_a_small_mistake_in_many_pictures_costs_at_most_a_quarter_of_the_labels(loss):
    def without_red(row, mask):
        return mask.masked_fill((mask == 1) & (row % 3 == 0), 2 if loss else 0)

    callback, data = LVOCallback(features=MAPS, **NO_OWN_PASS), Edited(without_red)
    module = fit(segmenter(loss, ignore_index=255), data, callback)
    assert len(callback.report.indices) == 27 and 0.15 < changed_share(module, data) < 0.28


@pytest.mark.parametrize("options", [{"noise_rate": 0.9}, {"noise_rate": 0.9, "action": "relabel"}])
def test_a_picture_is_left_to_train_on_when_all_are_flagged(options):
    module = fit(segmenter(with_dice), Squares(True), LVOCallback(features=MAPS, **NO_OWN_PASS, **options))
    assert len(module.last_epoch) == 80 and len(dict(module.last_epoch)) < 5


def twice_red(row, mask):
    """In the WRONG pictures, the green square is called red too."""
    return mask.masked_fill((mask == 2) & (row in WRONG), 1)


def test_a_picture_counts_as_relabeled_only_if_it_is_served_so():
    def two_ways(row, mask):
        swapped = torch.tensor([0, 2, 1, 3])[mask]
        return twice_red(row, mask) if row % 16 else swapped

    callback, data = LVOCallback("relabel", features=MAPS, **NO_OWN_PASS), Edited(two_ways)
    served = dict(fit(segmenter(ignore_index=255), data, callback).last_epoch)
    ignored = [row for row in WRONG if (served[row] == 255).any()]
    mended = [row for row in WRONG if row not in ignored and (served[row] != data[row][1]).any()]
    entry = RunLog(callback.log_dir).passes[0]
    assert (entry["masked"], entry["relabeled"]) == (len(ignored), len(mended)) == (5, 5)


def test_no_mask_is_served_without_a_pixel_to_train_on(tmp_path):
    def all_green(row, mask):
        return torch.full_like(mask, 2) if row == 5 else mask

    (tmp_path / "fixes.csv").write_text("index,label\n3,drop\n")
    callback = LVOCallback(features=MAPS, corrections=tmp_path / "fixes.csv", **NO_OWN_PASS)
    served = dict(fit(segmenter(ignore_index=255), Edited(all_green), callback, batch_size=1).last_epoch)
    assert 3 not in served and (served[5] != 255).sum() == 1


def test_a_correction_to_one_of_two_regions_of_a_class_is_warned_of(tmp_path):
    first = LVOCallback("flag", features=MAPS, **NO_OWN_PASS)
    fit(segmenter(ignore_index=255), Edited(twice_red), first)
    log = RunLog(first.log_dir)
    found = log.record(log.entry())
    cell = log.samples.values(found.suggested[:1])[0].replace('"', '""')
    (tmp_path / "fixes.csv").write_text(f'index,label\n{found.indices[0]},"{cell}"\n')
    with pytest.warns(LVOWarning, match="In 1 of the pictures.*whole class is ignored"):
        fit(segmenter(ignore_index=255), Edited(twice_red), LVOCallback("flag", corrections=tmp_path / "fixes.csv"))


@pytest.mark.parametrize("crop", [v2.RandomCrop(32), v2.RandomResizedCrop(32)])
def test_maps_of_whole_pictures_are_not_laid_over_the_labels_of_a_crop(crop):
    data = Squares(True, v2.Compose([crop]))
    with pytest.raises(ValueError, match=r"crops.*embed_from"):
        fit(segmenter(), data, LVOCallback(features=MAPS))
    callback = LVOCallback(features=MAPS)
    fit(segmenter(), LVODataset(data, embed_from=Squares(True)), callback)
    assert sorted(callback.report.indices) == WRONG


def test_the_stored_picture_is_the_one_that_the_labels_were_read_from():
    callback = LVOCallback()
    fit(segmenter(), Squares(True, v2.Compose([MOVING[0], MOVING[2], v2.Resize((96, 128))])), callback)
    previews = RunLog(callback.log_dir).previews()
    for row in WRONG:
        picture = Image.open(io.BytesIO(b64decode(previews[row]["picture"].partition(",")[2])))
        assert picture.size == (128, 96)
        assert np.abs(np.array(picture.reduce(2), float) - RIGHT[row].pixels).mean() < 12


@pytest.mark.parametrize("drop_last", [False, True])
def test_pictures_of_several_sizes_train_one_at_a_time(drop_last):
    class Ragged(Squares):
        def __getitem__(self, row):
            size = [48 + 4 * (row % 5), 64 + 4 * (row % 3)]
            return *v2.Resize(size)(*super().__getitem__(row)[:2]), row

    callback = LVOCallback()
    module = fit(segmenter(ignore_index=255), Ragged(True), callback, batch_size=1, drop_last=drop_last)
    served = dict(module.last_epoch)
    assert callback.report.task == "segmentation" and len(served) == 80
    assert set(WRONG) & {row for row, mask in served.items() if (mask == 255).any()}


def test_the_last_convolution_is_found_where_one_class_has_no_output(capsys):
    module = segmenter(lambda net, x, y: F.cross_entropy(net(x), y - 1, ignore_index=-1))
    module.net[2] = nn.Conv2d(12, 3, 1)
    fit(module, Squares(True), LVOCallback())
    assert "the input of 'net.2'" in capsys.readouterr().out


@pytest.mark.parametrize(("loss", "words"), [(None, "class is served as 255"), (with_dice, "picture is left out")])
def test_the_console_says_how_it_masks_and_that_it_counts_pictures(loss, words, capsys):
    fit(segmenter(loss, ignore_index=255), Squares(True), LVOCallback(features=MAPS, **NO_OWN_PASS))
    printed = capsys.readouterr().out
    assert words in printed and "10 pictures are flagged" in printed and "% of all that is labeled" in printed


def test_apply_says_that_fixed_masks_need_a_scan(tmp_path, capsys):
    data, callback = Squares(True), LVOCallback()
    data.images = [str(tmp_path / f"{row}.png") for row in range(80)]
    for path, scene in zip(data.images, RIGHT, strict=True):
        Image.fromarray(scene.pixels).save(path)
    fit(segmenter(), data, callback)
    assert main(["apply", str(callback.log_dir), "-o", str(tmp_path / "fixed")]) != 0
    assert "lightning-lvo scan" in capsys.readouterr().err
