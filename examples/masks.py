"""Trains a small segmentation network on masks in which some red squares are marked as green.

python examples/masks.py
"""

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_lvo import LVOCallback

VOID = 255


class Segmenter(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(3, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 4, 1))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        # The callback serves a class that it doubts as this `ignore_index`, and keeps the rest of the picture.
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1], ignore_index=VOID)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-2)


def squares(count: int) -> tuple[Tensor, Tensor]:
    """Return pictures with a red, a green and a blue square, and their masks. The background is class 0."""
    masks = torch.zeros(count, 24, 32, dtype=torch.int64)
    for mask in masks:
        for left, color in zip((2, 12, 22), torch.randperm(3), strict=True):
            top = int(torch.randint(16, ()))
            mask[top : top + 8, left : left + 8] = color + 1
    colors = nn.functional.one_hot(masks)[..., 1:].permute(0, 3, 1, 2)
    return colors + 0.2 * torch.randn(colors.shape), masks


def main() -> None:
    L.seed_everything(0)
    pictures, masks = squares(120)
    masks[:15][masks[:15] == 1] = 2

    callback = LVOCallback()
    trainer = L.Trainer(max_epochs=3, devices=1, callbacks=[callback])
    trainer.fit(Segmenter(), DataLoader(TensorDataset(pictures, masks), batch_size=16, shuffle=True))
    print("Flagged pictures:", sorted(callback.report.indices.tolist()))


if __name__ == "__main__":
    main()
