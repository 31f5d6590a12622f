"""`lightning-lvo scan` on a CSV of news texts and on folders of pictures, with an empty cache.

Its flags stand beside those of find_noisy_labels on the same model's features. Its time, from reading the input to
writing the page, stands beside the time inside the model's calls during that same run.
"""

import csv
import os
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from PIL import Image
from sklearn.metrics import average_precision_score
from transformers import AutoImageProcessor, AutoModel

from lightning_lvo import find_noisy_labels
from lightning_lvo.encoders.encoding import encode_all
from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder
from lightning_lvo.review.cli import main as command
from lightning_lvo.review.scan.command import PICTURE_ENCODER, TEXT_ENCODER
from measures import f1
from sources import arrays, parser
from tables import markdown

_N_PICTURES = 5000


def _timed_scan(path: Path, encoder: str) -> tuple[float, float]:
    """The seconds of the command, and of the model within it."""
    call, seconds = HuggingFaceEncoder.__call__, []

    def timed(model: HuggingFaceEncoder, samples: list[Any]) -> Any:
        start = time.perf_counter()
        vectors = call(model, samples)
        seconds.append(time.perf_counter() - start)
        return vectors

    start = time.perf_counter()
    with mock.patch.object(HuggingFaceEncoder, "__call__", timed):
        if command(["scan", str(path), "--encoder", encoder, "-o", f"{path}_log"]):
            raise SystemExit(1)
    return time.perf_counter() - start, sum(seconds)


def _scanned(path: Path, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The flags and scores, by the number in each sample's id or file name."""
    command(["export", f"{path}_log", "-o", f"{path}_export.csv"])
    flags, scores = np.zeros(n_rows, dtype=bool), np.zeros(n_rows)
    with open(f"{path}_export.csv", encoding="utf-8-sig", newline="") as file:
        for cells in csv.DictReader(file):
            row = int(Path(cells.get("path") or cells["id"]).stem)
            flags[row], scores[row] = cells["status"] == "flagged", float(cells["score"])
    return flags, scores


def _compare(path: Path, encoder: str, samples: Iterable[Any], given: np.ndarray, truth: np.ndarray) -> list[str]:
    whole, model = _timed_scan(path, encoder)
    wrong = given != truth
    flags, scores = _scanned(path, len(given))
    report = find_noisy_labels(encode_all(encoder, samples, torch.device("cpu"), lambda _: None), given)
    direct_flags = np.isin(np.arange(len(given)), report.indices)
    return [
        f"{len(given):,} in `{path.name}`",
        " / ".join(f"{100 * f1(one, wrong):.1f}" for one in (flags, direct_flags)),
        " / ".join(f"{100 * average_precision_score(wrong, one):.1f}" for one in (scores, report.scores)),
        f"{whole:.0f} s, {whole / model:.2f} times the model's",
    ]


def _texts(root: Path, data_dir: Path, encoder: str) -> list[str]:
    data = arrays("agnews_text", data_dir)
    texts, given = [text.strip() for text in data["text"].tolist()], data["human"].astype(np.int64)
    with open(root / "news.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("id", "text", "label"), *zip(range(len(texts)), texts, given, strict=True)])
    return _compare(root / "news.csv", encoder, texts, given, data["y"])


def _pictures(root: Path, data_dir: Path, encoder: str) -> list[str]:
    data = arrays("cifar10n_images", data_dir)
    pixels, given, truth = (data[name][:_N_PICTURES] for name in ("x", "worst", "y"))
    pictures = list(map(Image.fromarray, pixels))
    for row, (picture, label) in enumerate(zip(pictures, given, strict=True)):
        (root / "cifar" / str(label)).mkdir(parents=True, exist_ok=True)
        picture.save(root / "cifar" / str(label) / f"{row}.png")
    return _compare(root / "cifar", encoder, pictures, given, truth)


def _at_size(encoder: str, pixels: int, folder: str) -> str:
    """A copy of a picture model that resizes to ``pixels``, for a machine on which its own size takes too long."""
    sizes = {"size": {"shortest_edge": pixels}, "crop_size": {"height": pixels, "width": pixels}}
    AutoImageProcessor.from_pretrained(encoder, **sizes).save_pretrained(folder)
    AutoModel.from_pretrained(encoder).save_pretrained(folder)
    return folder


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--text-encoder", default=TEXT_ENCODER)
    options.add_argument("--picture-encoder", default=PICTURE_ENCODER)
    options.add_argument("--pixels", type=int, help="the side of the picture model's input (default: its own)")
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as root:
        os.environ["LIGHTNING_LVO_CACHE"] = f"{root}/cache"
        if args.pixels:
            args.picture_encoder = _at_size(args.picture_encoder, args.pixels, f"{root}/model")
        rows = [
            _texts(Path(root), args.data_dir, args.text_encoder),
            _pictures(Path(root), args.data_dir, args.picture_encoder),
        ]
    print(markdown(["Samples", "F1", "Average precision", "Time"], rows))


if __name__ == "__main__":
    main()
