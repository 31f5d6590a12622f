"""Measures `lightning-lvo scan`, each time with an empty cache.

speed: news texts in a CSV file and pictures in class folders, each in a new process, against an earlier release.
mixed: tables in which either the text or the numbers say nothing, against the useful columns alone.
sounds: speech models on folders of sounds, with 15% of the files moved to another class.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from sklearn.metrics import average_precision_score

from lightning_lvo import find_noisy_labels
from lightning_lvo.encoders.encoding import encode_all
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main as command
from lightning_lvo.review.scan.files import SOUNDS
from measures import f1
from sources import ROOT, arrays, parser
from tables import markdown

_SOUND_MODELS = ("openai/whisper-tiny", "openai/whisper-base", "facebook/wav2vec2-base-960h")
_NOISE = 0.15


def _write_table(path: Path, columns: dict[str, Any]) -> Path:
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def _with_noise(truth: np.ndarray, seed: int) -> np.ndarray:
    rng, n_classes = np.random.default_rng(seed), truth.max() + 1
    return (truth + (rng.random(len(truth)) < _NOISE) * rng.integers(1, n_classes, len(truth))) % n_classes


def _quality(folder: Path, wrong: np.ndarray) -> tuple[float, float]:
    """Return the F1 and the average precision of a log. A file's name is its row in ``wrong``."""
    log = RunLog(folder)
    found = log.record(log.entry())
    wrong = wrong[[int(Path(path).stem) for path in log.samples.paths]] if log.samples.paths else wrong
    flags = np.isin(np.arange(len(wrong)), found.indices)
    return 100 * f1(flags, wrong), 100 * average_precision_score(wrong, found.scores)


def _timed_scan(checkout: Path, path: Path, wrong: np.ndarray) -> tuple[float, float]:
    """Return the seconds of the whole process, with its imports, and the average precision."""
    with tempfile.TemporaryDirectory() as work:
        environment = os.environ | {"PYTHONPATH": str(checkout), "LIGHTNING_LVO_CACHE": f"{work}/cache"}
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "lightning_lvo", "scan", path], cwd=work, env=environment, check=True)
        return time.perf_counter() - started, _quality(Path(work, "lvo"), wrong)[1]


def _speed_inputs(args: argparse.Namespace, root: Path) -> Iterator[tuple[str, Path, np.ndarray]]:
    if args.texts:
        data = arrays("agnews_text", args.data_dir)
        texts, given, truth = (data[name][: args.texts] for name in ("text", "human", "y"))
        yield (
            f"{len(texts):,} AG News texts",
            _write_table(root / "a.csv", {"text": texts, "label": given}),
            given != truth,
        )
    if args.pictures:
        data = arrays("cifar10n_images", args.data_dir)
        pixels, given, truth = (data[name][: args.pictures] for name in ("x", "worst", "y"))
        for row, (picture, label) in enumerate(zip(pixels, given, strict=True)):
            (root / "cifar" / str(label)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(picture).save(root / "cifar" / str(label) / f"{row}.png")
        yield f"{len(pixels):,} CIFAR-10N pictures", root / "cifar", given != truth


def speed(args: argparse.Namespace, root: Path) -> str:
    if args.release is None:
        raise SystemExit("Pass --release, a checkout of the release to compare with.")
    rows = []
    for name, path, wrong in _speed_inputs(args, root):
        before, after = (_timed_scan(checkout, path, wrong) for checkout in (args.release.resolve(), ROOT))
        times = [f"{before[0]:.0f} s / {after[0]:.0f} s", f"{before[0] / after[0]:.2f}"]
        rows.append([name, *times, f"{before[1]:.1f} / {after[1]:.1f}"])
    return markdown(["Input", "Time: release / now", "Times as fast", "Average precision: release / now"], rows)


def mixed(args: argparse.Namespace, root: Path) -> str:
    news, tables = arrays("agnews_text", args.data_dir), arrays("small_tables", args.data_dir)
    count = len(tables["soybean_y"])
    rng = np.random.default_rng(0)
    texts = {"text": news["text"][:count]}
    cases = {
        "Soybean's numbers, beside news texts": (tables["soybean_x"], tables["soybean_y"], False),
        "Ionosphere's numbers, beside news texts": (tables["ionosphere_x"], tables["ionosphere_y"], False),
        "News texts, beside Soybean's numbers": (rng.permutation(tables["soybean_x"]), news["y"][:count], True),
    }
    rows = []
    for name, (x, truth, follows_text) in cases.items():
        truth = np.unique(truth, return_inverse=True)[1]
        numbers = {f"x{at}": values for at, values in enumerate(x.T) if values.std()}
        useful = list(texts if follows_text else numbers)
        scores = []
        for seed in range(3):
            given = _with_noise(truth, seed)
            path = _write_table(root / "a.csv", {"text": texts["text"][: len(x)], **numbers, "label": given})
            for options in ([], ["--columns", *useful]):
                log = root / f"log_{len(rows)}_{len(scores)}"
                if command(["scan", str(path), "-o", str(log), *options]):
                    raise SystemExit(1)
                scores.append(_quality(log, given != truth)[0])
        rows.append([name, f"{len(x):,}", f"{np.mean(scores[::2]):.1f}", f"{np.mean(scores[1::2]):.1f}"])
    return markdown(["The label follows", "Rows", "F1: all columns", "F1: the useful ones alone"], rows)


def sounds(args: argparse.Namespace, root: Path) -> str:
    esc = sorted((args.data_dir / "ESC-10").glob("*/*.ogg"))[::3]
    digits = sorted((args.data_dir / "FSDD").glob("*_[01].wav"))
    sets = {
        "ESC-10": (esc, [path.parent.name for path in esc]),
        "Spoken digits": (digits, [path.name[0] for path in digits]),
    }
    rows = []
    for model in _SOUND_MODELS:
        figures, started = [], time.process_time()
        for paths, names in sets.values():
            samples = (SOUNDS.open(str(path), str(path)) for path in paths)
            vectors = encode_all(model, samples, torch.device("cpu"), lambda _: None, eight_bits=True)
            truth = np.unique(names, return_inverse=True)[1]
            noisy = [_with_noise(truth, seed) for seed in range(5)]
            scores = [average_precision_score(one != truth, find_noisy_labels(vectors, one).scores) for one in noisy]
            figures.append(f"{100 * np.mean(scores):.1f}")
        rows.append([f"`{model}`", *figures, f"{time.process_time() - started:.0f} s"])
    return markdown(["Model", *(f"{name} ({len(paths)})" for name, (paths, _) in sets.items()), "CPU time"], rows)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("part", choices=("speed", "mixed", "sounds"))
    options.add_argument("--release", type=Path, help="for speed: a checkout of the release to compare with")
    options.add_argument("--texts", type=int, default=3000, help="for speed; default: %(default)s")
    options.add_argument("--pictures", type=int, default=1000, help="for speed; default: %(default)s")
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as root:
        os.environ["LIGHTNING_LVO_CACHE"] = f"{root}/cache"
        print({"speed": speed, "mixed": mixed, "sounds": sounds}[args.part](args, Path(root)))


if __name__ == "__main__":
    main()
