"""Fine-tune a ResNet on a folder with one subfolder of pictures for each class: python image_folder.py FOLDER"""

import argparse

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, random_split
from torchvision import datasets, models
from torchvision.transforms import v2

from lightning_lvo import LVOCallback


class FineTuner(L.LightningModule):
    def __init__(self, n_classes: int, weights: str | None) -> None:
        super().__init__()
        self.network = models.resnet18(weights=weights)
        self.network.fc = nn.Linear(self.network.fc.in_features, n_classes)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        pictures, labels = batch
        return nn.functional.cross_entropy(self.network(pictures), labels)

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        pictures, labels = batch
        self.log("accuracy", (self.network(pictures).argmax(1) == labels).float().mean(), prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=1e-4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--size", type=int, default=224, help="the side of a picture, in pixels")
    parser.add_argument("--from-scratch", action="store_true", help="do not download ImageNet weights")
    parser.add_argument("--corrections", help="a file that the report downloaded")
    args = parser.parse_args()

    L.seed_everything(0)
    steps = [v2.RandomResizedCrop(args.size, (0.5, 1)), v2.RandomHorizontalFlip(), v2.ToImage()]
    steps += [v2.ToDtype(torch.float32, scale=True), v2.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])]
    pictures = datasets.ImageFolder(args.folder, v2.Compose(steps))
    train_set, validation_set = random_split(pictures, [0.8, 0.2])

    model = FineTuner(len(pictures.classes), None if args.from_scratch else "DEFAULT")
    trainer = L.Trainer(max_epochs=args.epochs, devices=1, callbacks=[LVOCallback(corrections=args.corrections)])
    trainer.fit(model, DataLoader(train_set, 32, shuffle=True), DataLoader(validation_set, 32))
