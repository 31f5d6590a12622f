"""How well the defaults find wrong labels, beside cleanlab's two usual set-ups. Figures are means over seeds."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.metrics import average_precision_score

import peer
from blind_spots import blind_spot_tasks, outlier_tasks
from lightning_lvo import find_noisy_labels
from measures import calibration_error, f1, precision, recall
from sources import parser
from tables import markdown
from tasks import Task, detection_tasks, held_out_tasks, table_tasks

Measures = dict[str, list[float]]


def _mask(rows: np.ndarray, count: int) -> np.ndarray:
    return np.isin(np.arange(count), rows)


def wrong_labels(name: str, task: Task, cache_dir: Path) -> Measures:
    """LVO, Datalab and logistic. cleanlab gets the labeled rows."""
    x, given, truth, groups = task
    labeled = given >= 0
    wrong = (given != truth)[labeled]
    report = find_noisy_labels(x, given)
    results = [(_mask(report.indices, len(x))[labeled], report.scores[labeled])]
    results += [peer.remembered(one, x[labeled], given[labeled], cache_dir) for one in (peer.datalab, peer.logistic)]
    measures = {}
    if "long tail" in name or "Rare" in name:
        rarest = np.argsort(np.bincount(truth))[: 2 if "long tail" in name else 1]
        is_rare = np.isin(truth[labeled], rarest) & ~wrong
        measures["Right labels of the rarest classes flagged"] = [flags[is_rare].mean() for flags, _ in results]
    if not wrong.any():
        return {"Flagged": [flags.mean() for flags, _ in results], **measures}
    if groups is not None:
        measures["F1 with groups="] = [f1(_mask(find_noisy_labels(x, given, groups=groups).indices, len(x)), wrong)]
    if "AG News" in name:
        measures["F1 with noise_rate=0.2"] = [
            f1(_mask(find_noisy_labels(x, given, noise_rate=0.2).indices, len(x)), wrong)
        ]
    return {
        "F1": [f1(flags, wrong) for flags, _ in results],
        "Average precision": [average_precision_score(wrong, scores) for _, scores in results],
        "LVO: precision, recall": [precision(results[0][0], wrong), recall(results[0][0], wrong)],
        "Noise rate: true, estimate, upper": [wrong.mean(), report.noise_rate, report.noise_rate_upper],
        "Calibration error": [calibration_error(results[0][1], wrong)],
        **measures,
    }


def outliers(name: str, task: Task, cache_dir: Path) -> Measures:
    """LVO and Datalab."""
    report = find_noisy_labels(task.x, task.given)
    results = [(_mask(report.outliers, len(task.x)), report.outlier_scores)]
    results.append(peer.remembered(peer.outliers, task.x, task.given, cache_dir))
    return {
        "Outliers: F1": [f1(flags, task.truth < 0) for flags, _ in results],
        "Outliers: average precision": [average_precision_score(task.truth < 0, scores) for _, scores in results],
    }


def _cells(
    name: str, make: Callable[[int], Task], measure: Callable[..., Measures], seeds: list[int], cache_dir: Path
) -> dict[str, str]:
    # People's labels have no seed, and are measured once.
    tasks = {(task.x.tobytes(), task.given.tobytes()): task for task in map(make, seeds)}
    runs = [measure(name, task, cache_dir) for task in tasks.values()]
    return {key: " / ".join(f"{100 * v:.1f}" for v in np.mean([run[key] for run in runs], 0)) for key in runs[0]}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options.add_argument("--only", default="", help="run the tasks whose name contains this")
    args = options.parse_args()
    labels = detection_tasks(args.data_dir, args.cache_dir) | blind_spot_tasks(args.data_dir) | held_out_tasks()
    labels |= table_tasks(args.data_dir)
    tables = defaultdict(list)
    for measure, tasks in ((wrong_labels, labels), (outliers, outlier_tasks(args.data_dir))):
        for name in (name for name in tasks if args.only in name):
            cells = _cells(name, tasks[name], measure, args.seeds, args.cache_dir)
            print(name, cells, flush=True)
            for key in [key for key in cells if key.startswith(("Right labels", "F1 with"))]:
                tables[(key,)].append([name, cells.pop(key)])
            tables[tuple(cells)].append([name, *cells.values()])
    print("\nPercentages. Unless the heading says otherwise, a cell is LVO / Datalab / logistic.")
    for header, rows in tables.items():
        print("\n" + markdown(["Task", *header], rows))


if __name__ == "__main__":
    main()
