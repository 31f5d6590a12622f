"""What a review of 200 rows gains. The reviewer is simulated: it gives each row its reference label.

flags      F1, which counts the errors that the review found, and the labels still wrong after taking the suggestions
interval   how often the 95% interval covers the truth, and its width beside that of a plain random sample
training   test accuracy with `corrections=`, also from a reviewer who errs on 5% of the rows
speed      the time for new scores from a log of 100,000 rows, beside the filter's

The filter runs once for each set. Each draw then gives the rows other ids, which changes the random order.
"""

import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import TensorDataset

import label_kinds_data
from blind_spots import blind_spot_tasks
from lightning_lvo import LVOCallback
from lightning_lvo.filtering.api import read_labels
from lightning_lvo.filtering.calibration.draw import Draw
from lightning_lvo.filtering.calibration.learning import calibrate
from lightning_lvo.filtering.detection import detect, read_features
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import build_report, flagged_entries
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import Samples
from lightning_lvo.review.learning import learn
from lightning_lvo.review.single_pass import log_one_pass
from lightning_lvo.tasks import Labels
from measures import f1
from networks import fit
from sources import arrays, corrupt, parser
from tables import markdown
from tasks import Task, detection_tasks, held_out_tasks
from training import Observer
from training_tasks import TASKS

#: The rows that are reviewed before each new look at the scores.
ROUNDS = (100, 50, 50)
INTERVAL_SETS = ("AG News, human", "DINOv2, aggregate", "Polarity, one worker", "relations-real", "air-real")
TRAINING_TASKS = ("head-news-human", "minilm-human")
ERRING_SHARE = 0.05


@dataclass(frozen=True)
class Case:
    """The filter's result on ``samples``, and the code of each row's reference label.

    ``wrong`` has a value for each row, or for each token if there are ``offsets`` at which the sentences start.
    """

    first: DetectionResult
    samples: Samples
    reference: np.ndarray
    wrong: np.ndarray
    offsets: np.ndarray | None


def _case(data: Task | label_kinds_data.Labeled) -> Case:
    offsets, task = getattr(data, "offsets", None), getattr(data, "task", None)
    wrong = getattr(data, "wrong", (data.given != data.truth) & (data.given >= 0))
    reviewed = data.given.copy()
    reviewed[wrong] = data.truth[wrong]  # A number within its tolerance is kept as it is.
    x, given, reviewed = (
        one if offsets is None else np.split(one, offsets[1:]) for one in (data.x, data.given, reviewed)
    )
    labels = read_labels(x, given, -1, task)
    first = detect(read_features(x, labels), labels, np.zeros(len(given), dtype=bool), Options())
    samples = Samples.of(labels)
    right = labels.task.read(reviewed)
    code_of = {label: code for code, label in enumerate(samples.classes)}
    codes = np.array([code_of.setdefault(label, len(code_of)) for label in right.classes.tolist()] + [-1])
    return Case(first, replace(samples, classes=list(code_of)), codes[right.codes], wrong, offsets)


def _dinov2(answers: str, data_dir: Path, seed: int) -> Task:
    labels = arrays("cifar10n_images", data_dir)
    return Task(arrays("cifar10n_dinov2", data_dir)["x"], labels[answers].astype(int), labels["y"].astype(int))


def _one_worker(data_dir: Path, seed: int) -> Task:
    data, rng = arrays("polarity_mturk", data_dir), np.random.default_rng(seed)
    return Task(data["x"], np.array([rng.choice(row[row >= 0]) for row in data["answers"]], int), data["y"].astype(int))


def sets(data_dir: Path, cache_dir: Path) -> dict[str, Callable[[int], Task | label_kinds_data.Labeled]]:
    """Return every set of the other detection benchmarks, and three more. Each takes a seed."""
    return {
        "DINOv2, aggregate": partial(_dinov2, "aggregate", data_dir),
        "DINOv2, clean": partial(_dinov2, "y", data_dir),
        "Polarity, one worker": partial(_one_worker, data_dir),
        **detection_tasks(data_dir, cache_dir),
        **blind_spot_tasks(data_dir),
        **held_out_tasks(),
        **{name: partial(make, data_dir, cache_dir) for name, make in label_kinds_data.SETS.items()},
    }


def cached_case(name: str, data_dir: Path, cache_dir: Path) -> Case:
    """Return the set with this ``name``. Delete ``review_*`` in the cache folder after changing the filter."""
    path = cache_dir / f"review_{name}.pickle"
    if not path.exists():
        cache_dir.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(vars(_case(sets(data_dir, cache_dir)[name](0)))))
    return Case(**pickle.loads(path.read_bytes()))


def review(case: Case, seed: int, rounds: tuple[int, ...] = ROUNDS) -> tuple[Samples, DetectionResult, Draw]:
    """Review the rows in the order of ``to_review``, and return the samples, the result and the draw after that."""
    n_rows, is_judged = len(case.reference), case.samples.given >= 0
    samples, result = replace(case.samples, origins=seed * n_rows + np.arange(n_rows)), case.first
    for count in (*rounds, 0):
        draw = Draw.of(case.first.scores, samples.lasting_ids(), is_judged, samples.settled)
        if count:
            rows = draw.next_rows(result.scores, count).tolist()
            samples = samples.with_decisions(dict(zip(rows, case.reference[rows].tolist(), strict=True)))
            result = calibrate(case.first, samples, is_judged)
    return samples, result, draw


def _measures(case: Case, samples: Samples, result: DetectionResult) -> list[float]:
    """Return the F1, the share flagged, the estimated rate, and for classes the share wrong after the suggestions."""
    report = build_report(result, Labels(samples.corrected, samples.task.class_array(samples.classes), samples.task))
    flagged, is_reviewed = report.indices, samples.settled
    if case.offsets is not None:
        tokens = flagged_entries(report)
        flagged = case.offsets[tokens.rows] + tokens.positions
        is_reviewed = np.repeat(is_reviewed, np.diff(case.offsets, append=len(case.wrong)))
    flags = np.isin(np.arange(len(case.wrong)), flagged)
    taken = np.where(result.confidence > 1 - result.scores, result.suggested, samples.corrected)
    left = np.nan if samples.has_entries else (taken != case.reference)[samples.given >= 0].mean()
    return [f1(flags | (is_reviewed & case.wrong), case.wrong), flags.mean(), result.noise_rate, left]


def flags(cases: Iterator[tuple[str, Case]], n_draws: int) -> str:
    """Return a table whose cells hold a figure without the review, and its mean over the draws with it."""
    rows = []
    for name, case in cases:
        before = _measures(case, case.samples, case.first)
        after = np.mean([_measures(case, *review(case, seed)[:2]) for seed in range(n_draws)], 0)
        cells = [
            "" if np.isnan(old) else f"{100 * old:.1f} / {100 * new:.1f}"
            for old, new in zip(before, after, strict=True)
        ]
        rows.append([name, f"{100 * case.wrong.mean():.1f}", *cells])
        print(*rows[-1], sep=" | ", flush=True)
    return markdown(["Set", "Wrong", "F1", "Flagged", "Estimate", "Wrong after the suggestions"], rows)


def _plain_width(share: float, n_drawn: int, n_rows: int) -> float:
    """Return the mean width of Wilson's 95% interval from a plain sample, which is drawn without replacement."""
    n_wrong = round(share * n_rows)
    shares = np.random.default_rng(0).hypergeometric(n_wrong, n_rows - n_wrong, n_drawn, 2000) / n_drawn
    size = n_drawn * (n_rows - 1) / (n_rows - n_drawn)
    return float(np.mean(2 * 1.96 * np.sqrt(shares * (1 - shares) / size + (0.98 / size) ** 2) / (1 + 1.96**2 / size)))


def intervals(cases: Iterator[tuple[str, Case]], n_draws: int) -> str:
    """Return a table of the coverage and the mean width of the interval, in percent."""
    rows = []
    for name, case in cases:
        runs = []
        for seed in range(n_draws):
            samples, result, draw = review(case, seed)
            low, high = result.review.count.rate_interval
            is_reviewed = samples.settled
            if case.offsets is not None:
                is_reviewed = np.repeat(is_reviewed, np.diff(case.offsets, append=len(case.wrong)))
            left = (case.wrong & ~is_reviewed).sum() / result.review.count.n_labels
            runs.append([low <= left <= high, high - low, len(draw.sample) / 100])
        covered, width, n_drawn = 100 * np.mean(runs, 0)
        plain = 100 * _plain_width(case.wrong.sum() / result.review.count.n_labels, round(n_drawn), len(draw.order))
        rows.append([name, f"{n_drawn:.0f}", f"{covered:.1f}", f"{width:.1f}", f"{plain:.1f}"])
        print(*rows[-1], sep=" | ", flush=True)
    return markdown(["Set", "Rows drawn", "Covers the truth", "Width", "Width of a plain sample"], rows)


def accuracy(name: str, errs: bool, seed: int, data_dir: Path) -> float:
    """Review on frozen features, as after a scan, and then train with those corrections."""
    task = TASKS[name](data_dir, seed)
    features = arrays("agnews_minilm", data_dir)["x"][: len(task.x)] if name.startswith("minilm") else task.x.numpy()
    order = np.random.default_rng(seed).permutation(len(task.x))  # The rows' numbers decide which are drawn.
    task = replace(task, x=task.x[order], given=task.given[order], truth=task.truth[order])
    case = _case(Task(features[order], task.given, task.truth))
    if errs:
        case = replace(case, reference=corrupt(case.reference, "uniform", ERRING_SHARE, seed))
    samples = review(case, 0)[0]
    rows = np.flatnonzero(samples.settled)
    corrections = dict(zip(rows.tolist(), samples.labels(rows), strict=True))
    observer = Observer(task, thorough=False)
    torch.manual_seed(seed)
    with tempfile.TemporaryDirectory() as log:
        callbacks = [LVOCallback(dirpath=log, verbose=False, corrections=corrections), observer]
        fit(
            task.network(), TensorDataset(task.x, torch.from_numpy(task.given)), task.epochs, callbacks, task.batch_size
        )
        masked = [entry["masked"] for entry in RunLog(Path(log)).passes]
    result = float(np.mean(observer.accuracies[-task.last_epochs :]))
    print(f"{name}, seed {seed}, errs {errs}: {result:.1f}; masked {masked[0]} to {masked[-1]}", flush=True)
    return result


def speed(n_rows: int) -> str:
    """Return the time of the filter, and that of opening its log and learning from 200 decisions."""
    rng = np.random.default_rng(0)
    truth = rng.integers(10, size=n_rows)
    features = (rng.normal(size=(10, 128))[truth] + 3 * rng.normal(size=(n_rows, 128))).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        log = RunLog(log_one_pass(features, corrupt(truth, "uniform", 0.2, 0), Path(folder), {}))
        rows = learn(log, log.entry(), {}).to_review(200)
        started = time.perf_counter()
        log = RunLog(log.folder)
        n_flagged = len(
            learn(log, log.entry(), dict(zip(rows.tolist(), truth[rows].tolist(), strict=True))).record.indices
        )
        seconds, whole = time.perf_counter() - started, log.entry()["seconds"]
    share = seconds / whole
    return f"{n_rows:,} rows, {n_flagged:,} flags: the filter {whole:.2f} s, new scores {seconds:.2f} s ({share:.0%})"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("part", choices=("flags", "interval", "training", "speed"))
    options.add_argument("--only", nargs="+", help="run the sets whose name contains one of these")
    options.add_argument("--skip", nargs="+", default=[], help="leave out the sets whose name contains one of these")
    options.add_argument("--draws", type=int, help="default: 5, or 200 for the interval")
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=TRAINING_TASKS, metavar="TASK")
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options.add_argument("--errs", action="store_true", help="train on the decisions of a reviewer who errs on 5%%")
    options.add_argument("--rows", type=int, default=100_000)
    args = options.parse_args()
    only = args.only or (INTERVAL_SETS if args.part == "interval" else [""])
    names = [name for name in sets(args.data_dir, args.cache_dir) if any(part in name for part in only)]
    names = [name for name in names if not any(part in name for part in args.skip)]
    cases = ((name, cached_case(name, args.data_dir, args.cache_dir)) for name in names)
    if args.part == "flags":
        print("\n" + flags(cases, args.draws or 5))
    elif args.part == "interval":
        print("\n" + intervals(cases, args.draws or 200))
    elif args.part == "speed":
        print(speed(args.rows))
    else:
        means = [
            np.mean([accuracy(name, args.errs, seed, args.data_dir) for seed in args.seeds]) for name in args.tasks
        ]
        print(
            "\n"
            + markdown(
                ["Task", "Test accuracy"], [(name, f"{mean:.1f}") for name, mean in zip(args.tasks, means, strict=True)]
            )
        )


if __name__ == "__main__":
    main()
