"""Fine-tune a Hugging Face model on a CSV with the columns text and label: python hugging_face_text.py FILE"""

import argparse
import csv
from pathlib import Path
from typing import Any

import lightning as L
import torch
from torch.utils.data import DataLoader
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from lightning_lvo import LVOCallback


class FineTuner(L.LightningModule):
    def __init__(self, name: str, n_classes: int) -> None:
        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=n_classes).train()
        self.tokenizer = AutoTokenizer.from_pretrained(name)

    def collate(self, items: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
        texts = [item["text"] for item in items]
        inputs = self.tokenizer(texts, padding=True, truncation=True, max_length=128, return_tensors="pt")
        return {**inputs, "labels": torch.tensor([item["label"] for item in items])}

    def training_step(self, batch: dict[str, torch.Tensor]) -> torch.Tensor:
        return self.model(**batch).loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=5e-5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument(
        "--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a name on the hub, or a folder"
    )
    parser.add_argument("--epochs", type=int, default=3)
    args = parser.parse_args()

    L.seed_everything(0)
    with args.file.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    classes = sorted({row["label"] for row in rows})
    items = [{"text": row["text"], "label": classes.index(row["label"])} for row in rows]

    model = FineTuner(args.model, len(classes))
    trainer = L.Trainer(max_epochs=args.epochs, devices=1, callbacks=[LVOCallback()])
    trainer.fit(model, DataLoader(items, batch_size=32, shuffle=True, collate_fn=model.collate))
