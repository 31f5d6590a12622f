"""Tiny datasets and modules that train on boxes and masks."""

import lightning as L
import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors
from torchvision.models.detection import FCOS, FasterRCNN
from torchvision.models.detection.rpn import AnchorGenerator
from torchvision.transforms import v2

import toy_objects

RIGHT = toy_objects.scenes(80)
WRONG = list(range(0, 80, 8))
MAPS = [scene.feature_map for scene in RIGHT]
#: With these options only `features` are judged.
NO_OWN_PASS = {"every_n_epochs": 9, "initial_pass": False}
MOVING = [v2.RandomHorizontalFlip(), v2.RandomCrop((48, 64), padding=0), v2.RandomAffine(0, (0.2, 0.2))]


class Squares(Dataset):
    """In the WRONG pictures, the red square is called green. An item's last part is its row."""

    def __init__(self, as_masks, transform=None, dtype=torch.int64):
        self.as_masks, self.transform, self.dtype = as_masks, transform, dtype

    def __len__(self):
        return len(RIGHT)

    def __getitem__(self, row):
        scene = RIGHT[row]
        classes = np.where((scene.classes == 0) & (row in WRONG), 1, scene.classes)
        picture = tv_tensors.Image(torch.from_numpy(scene.pixels).permute(2, 0, 1) / 255)
        if self.as_masks:
            target = tv_tensors.Mask(toy_objects.Scene(scene.pixels, scene.boxes, classes).mask, dtype=self.dtype)
        else:
            boxes = tv_tensors.BoundingBoxes(scene.boxes, format="XYXY", canvas_size=(48, 64), dtype=torch.float32)
            target = {"boxes": boxes, "labels": torch.tensor(classes) + 1, "image_id": row}
        return *(self.transform(picture, target) if self.transform else (picture, target)), row


class Edited(Squares):
    """The right masks, after ``edit(row, mask)``."""

    def __init__(self, edit):
        super().__init__(True)
        self.edit = edit

    def __getitem__(self, row):
        return super().__getitem__(row)[0], self.edit(row, torch.from_numpy(RIGHT[row].mask).long()), row


class Module(L.LightningModule):
    def __init__(self, net, loss):
        super().__init__()
        self.net, self.loss, self.last_epoch = net, loss, []

    def on_train_epoch_start(self):
        self.last_epoch = []

    def training_step(self, batch):
        self.last_epoch += zip(map(int, batch[2]), batch[1], strict=True)
        return self.loss(self.net, *batch[:2])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 3e-3)


def segmenter(loss=None, **options):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Conv2d(3, 12, 4, 4), nn.ReLU(), nn.Conv2d(12, 4, 1), nn.Upsample(scale_factor=4))
    return Module(net, loss or (lambda net, x, y: F.cross_entropy(net(x), y.long(), **options)))


def detector(kind):
    backbone = nn.Sequential(nn.Conv2d(3, 32, 4, 4), nn.ReLU())
    backbone.out_channels = 32
    if kind is FCOS:
        net = FCOS(backbone, 4, 48, 64, anchor_generator=AnchorGenerator(((4,),), ((1.0,),)))
    else:
        anchors = AnchorGenerator(((12,),), ((1.0,),))
        net = FasterRCNN(backbone, 4, 48, 64, rpn_anchor_generator=anchors, rpn_post_nms_top_n_train=2)
    return Module(net, lambda net, x, y: sum(net(list(x), list(y)).values()))


def fit(module, dataset, *callbacks, batch_size=16, **options):
    torch.manual_seed(0)
    trainer = L.Trainer(max_epochs=2, callbacks=list(callbacks), enable_progress_bar=False, enable_checkpointing=False)
    trainer.fit(module, DataLoader(dataset, batch_size, shuffle=True, **options))
    return module


def with_dice(net, x, y):
    return F.cross_entropy(net(x), y) - (net(x).softmax(1) * F.one_hot(y, 4).movedim(-1, 1)).mean()
