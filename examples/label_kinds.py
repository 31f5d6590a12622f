"""The same one line on tags, numbers, soft labels and tokens. Each is made from scikit-learn's digits, with mistakes.

python examples/label_kinds.py multilabel
"""

import argparse
from collections.abc import Callable

import lightning as L
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_lvo import LVOCallback

Loss = Callable[[Tensor, Tensor], Tensor]


def multilabel(pixels: Tensor, digits: Tensor) -> tuple[Tensor, Tensor, int, Loss]:
    """The tags are: even, large, and round."""
    tags = [digits % 2 == 0, digits > 4, torch.isin(digits, torch.tensor([0, 6, 8, 9]))]
    return pixels, torch.stack(tags, 1).float(), 3, F.binary_cross_entropy_with_logits


def regression(pixels: Tensor, digits: Tensor) -> tuple[Tensor, Tensor, int, Loss]:
    """The target is the amount of ink."""
    return pixels, pixels.sum(1, keepdim=True) / 10 + 0.02 * torch.randn(len(pixels), 1), 1, F.mse_loss


def soft(pixels: Tensor, digits: Tensor) -> tuple[Tensor, Tensor, int, Loss]:
    """Each label is a row of probabilities."""
    return pixels, 0.01 + 0.9 * F.one_hot(digits), 10, F.cross_entropy


def token(pixels: Tensor, digits: Tensor) -> tuple[Tensor, Tensor, int, Loss]:
    """A sequence is three digits, each with its own tag."""
    return pixels.view(-1, 3, 64), digits.view(-1, 3), 10, lambda output, y: F.cross_entropy(output.transpose(1, 2), y)


KINDS = {kind.__name__: kind for kind in (multilabel, regression, soft, token)}


class Network(L.LightningModule):
    def __init__(self, n_outputs: int, loss: Loss) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, n_outputs))
        self.loss = loss

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self.loss(self.layers(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    args = parser.parse_args()
    L.seed_everything(0)
    pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
    x, truth, n_outputs, loss = KINDS[args.kind](pixels.float() / 16, digits)
    given = truth.clone()
    given[::10] = truth[::10].roll(1, 0)  # Every tenth sample gets another's label.

    callback = LVOCallback()  # It tells the task from the loss.
    trainer = L.Trainer(max_epochs=4, devices=1, callbacks=[callback], enable_checkpointing=False)
    trainer.fit(Network(n_outputs, loss), DataLoader(TensorDataset(x, given), batch_size=32, shuffle=True))

    flagged = callback.report.indices
    print(f"{(flagged % 10 == 0).sum()} of the {len(flagged)} flagged samples had been given another's label.")


if __name__ == "__main__":
    main()
