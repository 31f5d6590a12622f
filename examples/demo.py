"""Train the same CNN on noisy MNIST without and with the callback, and compare."""

import argparse
import logging
import subprocess
import sys
import warnings

import lightning as L
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, Dataset

from digits import DigitClassifier, add_noise, load_digits
from lightning_lvo import LVOCallback


def train(train_set: Dataset, test_set: Dataset, callbacks: list[L.Callback], args: argparse.Namespace) -> float:
    """Train from the same seed each time, and return the test accuracy."""
    L.seed_everything(args.seed, verbose=False)
    model = DigitClassifier()
    trainer = L.Trainer(
        max_epochs=args.epochs,
        devices=1,
        callbacks=callbacks,
        logger=CSVLogger(args.output, name="demo") if callbacks else False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=sys.stdout.isatty(),
    )
    trainer.fit(model, DataLoader(train_set, batch_size=64, shuffle=True))
    return trainer.test(model, DataLoader(test_set, batch_size=256), verbose=False)[0]["test_accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="use all 60,000 training digits, through torchvision")
    parser.add_argument("--data-dir", help="the folder that holds MNIST/raw, or to download to; implies --full")
    parser.add_argument("--noise", type=float, default=0.5, help="the share of wrong labels (default: %(default)s)")
    parser.add_argument("--epochs", type=int, default=20, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument("--output", default="runs", help="where the logs go (default: %(default)s)")
    args = parser.parse_args()
    if not 0 <= args.noise < 1 or args.epochs < 1:
        parser.error("--noise must be in [0, 1), and --epochs at least 1")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning[.]")

    clean_set, test_set = load_digits(args.full or args.data_dir is not None, args.data_dir or "data")
    noisy_set = add_noise(clean_set, args.noise, seed=args.seed)
    wrong = (noisy_set.tensors[1] != clean_set.tensors[1]).numpy()
    print(
        f"{len(wrong):,} training digits, {wrong.sum():,} with a wrong label.\nTraining without the callback...",
        flush=True,
    )
    without = train(noisy_set, test_set, [], args)
    print("Training with the callback...", flush=True)
    callback = LVOCallback()
    with_callback = train(noisy_set, test_set, [callback], args)

    hits = wrong[callback.report.indices]
    print(
        f"\nTest accuracy without the callback: {without:.1%}\nTest accuracy with the callback:    {with_callback:.1%}"
    )
    print(f"Flags: precision {hits.sum() / max(1, len(hits)):.1%}, recall {hits.sum() / max(1, wrong.sum()):.1%}")
    print(f"Logs: {callback.log_dir}", flush=True)
    report = callback.log_dir / "report.html"
    subprocess.run([sys.executable, "-m", "lightning_lvo", "report", callback.log_dir, "-o", report], check=True)


if __name__ == "__main__":
    main()
