"""A text classifier with dict batches, on a CSV with the columns text and label: python text.py FILE"""

import argparse
import csv
from pathlib import Path

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from lightning_lvo import LVOCallback

LENGTH = 64


class Tokenizer:
    """Words to ids and back; 0 pads. The report shows texts because it finds this on the module."""

    def __init__(self, texts: list[str]) -> None:
        self.words = ["", *sorted({word for text in texts for word in text.lower().split()})]
        self.ids = {word: number for number, word in enumerate(self.words)}

    def __call__(self, text: str) -> dict[str, Tensor]:
        ids = [self.ids[word] for word in text.lower().split()[:LENGTH]]
        padded = torch.tensor(ids + [0] * (LENGTH - len(ids)))
        return {"input_ids": padded, "attention_mask": (padded > 0).long()}

    def decode(self, ids: list[int]) -> str:
        return " ".join(self.words[number] for number in ids).strip()


class TextClassifier(L.LightningModule):
    def __init__(self, tokenizer: Tokenizer, n_classes: int) -> None:
        super().__init__()
        self.tokenizer = tokenizer
        self.embedding = nn.Embedding(len(tokenizer.words), 64)
        self.classifier = nn.Linear(64, n_classes)

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        mask = batch["attention_mask"][..., None]
        mean = (self.embedding(batch["input_ids"]) * mask).sum(1) / mask.sum(1).clamp(min=1)
        return nn.functional.cross_entropy(self.classifier(mean), batch["labels"])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--epochs", type=int, default=10)
    args = parser.parse_args()

    L.seed_everything(0)
    with args.file.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    classes = sorted({row["label"] for row in rows})
    tokenizer = Tokenizer([row["text"] for row in rows])
    items = [{**tokenizer(row["text"]), "labels": classes.index(row["label"])} for row in rows]

    trainer = L.Trainer(max_epochs=args.epochs, devices=1, callbacks=[LVOCallback()])
    trainer.fit(TextClassifier(tokenizer, len(classes)), DataLoader(items, batch_size=32, shuffle=True))
