"""Time, stage by stage, and peak memory. Each case runs in its own process; times are medians of --repeats.

peer     60,000 x 128 CNN features with 40% noise, beside cleanlab's Datalab
paper    Algorithm 1 on the same features, beside the default
batches  its batched form beside the exact one, on 2,000 of them
growth   Algorithm 1 on 200,000 x 128 beside 20,000 x 128, and on 40,000 in 1,000 classes
run      what the callback adds to 20 epochs of a small CNN on 20,000 images
jpeg     the same for 5,000 JPEG files, which take longer to read than to train on
fine_tuning  the same for three epochs of a pretrained ResNet-18
page     how long a report with 20,000 flags takes to open
million  1,000,000 x 128 beside 100,000 x 128
classes  200,000 x 128 in 5,000 classes, and 200,000 x 24, where they overlap
wide     50,000 x 2,048 beside 50,000 x 128
disk     10,000,000 x 128 from a file, beside 1,000,000
ranks    the memory that a pass over 400,000 x 512 adds on each of 4 ranks, beside one process
tags     100,000 rows with 1,000 tags, beside 10,000
tokens   1,000,000 tokens, beside 100,000
answers  1,000,000 answers from 5,000 annotators on 300,000 rows, beside one label for each
"""

import resource
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from statistics import median
from typing import Any
from unittest import mock

import numpy as np

from costs import clean_run, fine_tuning, jpeg, page, run
from large import answers, disk, ranks, tags, tokens
from lightning_lvo import find_noisy_labels
from lightning_lvo.filtering.detection import detect
from lightning_lvo.filtering.inputs import as_features
from lightning_lvo.filtering.lgc import scoring as algorithm_1
from lightning_lvo.filtering.options import Options
from lightning_lvo.tasks import MULTICLASS
from measures import f1
from sources import corrupt, parser

Data = tuple[np.ndarray, np.ndarray, np.ndarray]


def _stages(seconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.2f}" for name, value in seconds.items())


def _timed(data: Data, repeats: int, **options: Any) -> float:
    """Print one line on the filter, input checks and report included, and return its seconds."""
    (x, given, truth), runs = data, []
    for _ in range(repeats):
        start, labels = time.perf_counter(), MULTICLASS.read(given)
        result = detect(as_features(x), labels, np.zeros(len(x), dtype=bool), Options(**options))
        flagged = result.flagged
        runs.append((time.perf_counter() - start, _stages(result.seconds)))
    seconds, stages = sorted(runs)[len(runs) // 2]
    score = f1(np.isin(np.arange(len(x)), flagged), given != truth)
    print(f"  {len(x):,} x {x.shape[1]:,}: {seconds:.2f} s ({stages}; {result.search}), F1 {score:.3f}", flush=True)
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
    data = _fashion(args)
    default = _timed(data, args.repeats)
    for options in ({"budget": 0.4}, {"threshold": 0.8}):
        print(f"  {options}: {_timed(data, args.repeats, **options) / default:.1f} times the default's time")


def batches(args: Namespace) -> None:
    x, given, truth = (values[:2000] for values in _fashion(args))
    for options in ({"budget": 0.4}, {"threshold": 0.8}):
        exact = np.isin(np.arange(2000), find_noisy_labels(x, given, **options).indices)
        with mock.patch.multiple(algorithm_1, _MAX_EXACT_LABELS=0, _MIN_ROUGH_LABELS=0):
            batched = np.isin(np.arange(2000), find_noisy_labels(x, given, **options).indices)
        shared = (exact & batched).sum() / (exact | batched).sum()
        wrong = given != truth
        print(f"  {options}: {shared:.1%} shared; F1 {f1(exact, wrong):.3f}, batched {f1(batched, wrong):.3f}")


def growth(args: Namespace) -> None:
    small = _timed(_clusters(20_000, 128, 10), 1, budget=0.2)
    print(f"  {_timed(_clusters(200_000, 128, 10), 1, budget=0.2) / small:.1f} times the time")
    _timed(_clusters(40_000, 128, 1000), 1, budget=0.2)


def million(args: Namespace) -> None:
    small = _timed(_clusters(100_000, 128, 10), args.repeats)
    print(f"  {_timed(_clusters(1_000_000, 128, 10), 1) / small:.1f} times the time")


def classes(args: Namespace) -> None:
    _timed(_clusters(200_000, 128, 5000), 1)
    rng = np.random.default_rng(0)
    truth = np.arange(200_000) % 5000
    x = 1.5 * rng.standard_normal((5000, 24), dtype=np.float32)[truth]
    x += rng.standard_normal(x.shape, dtype=np.float32)
    _timed((x, corrupt(truth, "uniform", 0.2, 0), truth), 1)


def wide(args: Namespace) -> None:
    narrow = _timed(_clusters(50_000, 128, 10), args.repeats)
    print(f"  {_timed(_clusters(50_000, 2048, 10), args.repeats) / narrow:.1f} times the time")


CASES: dict[str, Callable[[Namespace], None]] = {
    case.__name__: case
    for case in (
        peer,
        paper,
        batches,
        growth,
        run,
        clean_run,
        jpeg,
        fine_tuning,
        page,
        million,
        classes,
        wide,
        disk,
        ranks,
        tags,
        tokens,
        answers,
    )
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
