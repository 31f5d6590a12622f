"""Time, stage by stage, and peak memory. Each case runs in its own process; times are medians of --repeats.

peer     60,000 x 128 CNN features with 40% noise, beside cleanlab's Datalab
paper    Algorithm 1 on the same features
epoch    what the callback adds to an epoch of a small CNN on 60,000 images
million  1,000,000 x 128 beside 100,000 x 128
classes  200,000 x 128 in 5,000 classes
wide     50,000 x 2,048 beside 50,000 x 128
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from lightning_lvo.filtering.inputs import as_features, as_labels
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.pipeline import judge
from measures import f1
from sources import corrupt, images, parser

Data = tuple[np.ndarray, np.ndarray, np.ndarray]


def _stages(seconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.2f}" for name, value in seconds.items())


def _timed(data: Data, repeats: int, **options: Any) -> float:
    """Print one line on the filter, input checks and report included, and return its seconds."""
    (x, given, truth), runs = data, []
    for _ in range(repeats):
        start, labels = time.perf_counter(), as_labels(given)
        verdict = judge(as_features(x), labels, np.zeros(len(x), dtype=bool), Options(**options))
        flagged = verdict.report(labels).indices
        runs.append((time.perf_counter() - start, _stages(verdict.seconds)))
    seconds, stages = sorted(runs)[len(runs) // 2]
    score = f1(np.isin(np.arange(len(x)), flagged), given != truth)
    print(f"  {len(x):,} x {x.shape[1]:,}: {seconds:.2f} s ({stages}; {verdict.search}), F1 {score:.3f}", flush=True)
    return seconds


def _clusters(n: int, width: int, classes: int) -> Data:
    """Gaussian classes that fill 128 dimensions evenly, the hard case for a search, with 20% wrong labels.

    A greater width is a random linear image of those, plus noise in every dimension.
    """
    rng = np.random.default_rng(0)
    centers, truth = rng.standard_normal((classes, 128), dtype=np.float32), rng.integers(classes, size=n)
    widening, x = rng.standard_normal((128, width), dtype=np.float32) / 128**0.5, np.empty((n, width), np.float32)
    for start in range(0, n, 10_000):
        block = centers[truth[start : start + 10_000]]
        block += rng.standard_normal(block.shape, dtype=np.float32)
        if width > 128:
            block = block @ widening + 0.3 * rng.standard_normal((len(block), width), dtype=np.float32)
        x[start : start + 10_000] = block
    return x, corrupt(truth, "uniform", 0.2, 0), truth


def _fashion(args: Namespace) -> Data:
    from networks import fashion_features

    return fashion_features(args.data_dir, args.cache_dir, 60_000, "uniform", 0.4, 0)


def peer(args: Namespace) -> None:
    from peer import datalab

    data, ratios = _fashion(args), []
    for _ in range(args.repeats):
        ours, start = _timed(data, 3), time.perf_counter()
        flags, _ = datalab(*data[:2])
        theirs = time.perf_counter() - start
        print(f"  Datalab: {theirs:.2f} s, F1 {f1(flags, data[1] != data[2]):.3f}")
        ratios.append(theirs / ours)
    print(f"  {median(ratios):.1f} times faster")


def paper(args: Namespace) -> None:
    _timed(_fashion(args), 1, threshold=0.8)


def epoch(args: Namespace) -> None:
    import torch
    from torch.utils.data import TensorDataset

    from lightning_lvo import LVOCallback, LVODataset
    from networks import SmallCNN, fit, standardize

    pixels, truth = images("fashion", args.data_dir)
    dataset = TensorDataset(standardize(pixels), torch.from_numpy(corrupt(truth, "uniform", 0.4, 0)))

    def seconds(channels_last: bool, log: str | None) -> float:
        torch.manual_seed(0)
        model, start = SmallCNN(channels_last=channels_last), time.perf_counter()
        callbacks = [LVOCallback(dirpath=log, verbose=False)] if log else []
        fit(model, LVODataset(dataset) if log else dataset, 2, [*callbacks])
        return (time.perf_counter() - start) / 2

    for channels_last in (False, True):
        added = []
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory() as log:
                without, with_callback = seconds(channels_last, None), seconds(channels_last, log)
                stages = json.loads(Path(log, "summary.json").read_text())["passes"][-1]["stage_seconds"]
            print(f"  an epoch: {without:.2f} s without, {with_callback:.2f} s with ({_stages(stages)})", flush=True)
            added.append(with_callback / without - 1)
        print(f"  {median(added):+.0%} for the CNN in {'channels-last' if channels_last else 'the default'} layout")


def million(args: Namespace) -> None:
    small = _timed(_clusters(100_000, 128, 10), args.repeats)
    print(f"  {_timed(_clusters(1_000_000, 128, 10), 1) / small:.1f} times the time")


def classes(args: Namespace) -> None:
    _timed(_clusters(200_000, 128, 5000), 1)


def wide(args: Namespace) -> None:
    narrow = _timed(_clusters(50_000, 128, 10), args.repeats)
    print(f"  {_timed(_clusters(50_000, 2048, 10), args.repeats) / narrow:.1f} times the time")


CASES: dict[str, Callable[[Namespace], None]] = {
    case.__name__: case for case in (peer, paper, epoch, million, classes, wide)
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--case", choices=CASES, help="run this one only")
    options.add_argument("--repeats", type=int, default=3)
    args = options.parse_args()
    if args.case is None:
        for name in CASES:
            subprocess.run([sys.executable, *sys.argv, "--case", name], check=True)
        return
    print(args.case, flush=True)
    CASES[args.case](args)
    print(f"  peak memory of the process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
