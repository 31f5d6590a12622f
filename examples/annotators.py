"""Five simulated annotators label some of scikit-learn's digits. Whom to trust, what to ask next, and training."""

import lightning as L
import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_lvo import LVOCallback, find_consensus


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def main() -> None:
    L.seed_everything(0)
    pixels, digits = load_digits(return_X_y=True)
    shape = (len(digits), 5)
    knows = np.random.random(shape) < [0.95, 0.8, 0.7, 0.6, 0]  # The last one guesses.
    answers = np.where(knows, digits[:, None], np.random.randint(10, size=shape))
    answers[np.random.random(shape) > 0.15] = -1  # Nearly half of the digits get no answer.

    report = find_consensus(pixels, answers)
    print("Accuracy of each annotator:", report.accuracy.round(2), report.problems)
    print("Ask next about the rows", np.argsort(-report.priority)[:5])

    x = torch.tensor(pixels / 16).float()
    model = Classifier()
    callback = LVOCallback(annotations=answers, pseudo_label=True)
    trainer = L.Trainer(max_epochs=5, devices=1, callbacks=[callback], enable_checkpointing=False)
    trainer.fit(model, DataLoader(TensorDataset(x), batch_size=32, shuffle=True))  # The items gain their labels.
    print(f"The network gets {(model.layers(x).argmax(1).numpy() == digits).mean():.1%} of the digits right.")


if __name__ == "__main__":
    main()
