"""How well the defaults find wrong labels, beside cleanlab's two usual set-ups. Figures are means over seeds."""

from collections import defaultdict

import numpy as np
from sklearn.metrics import average_precision_score

from lightning_lvo import find_noisy_labels
from measures import f1, precision, recall
from peer import datalab, logistic
from sources import parser
from tables import markdown
from tasks import Task, detection_tasks, held_out_tasks

SYSTEMS = ("LVO", "Datalab", "logistic")


def measure(task: Task) -> dict[str, list[float]]:
    """Each measure for each of SYSTEMS. cleanlab gets the labeled rows; its noise rate is the share that it flags."""
    x, given, truth = task
    report, labeled = find_noisy_labels(x, given), given >= 0
    ours = np.isin(np.arange(len(x)), report.indices)[labeled], report.scores[labeled]
    results = [ours, datalab(x[labeled], given[labeled]), logistic(x[labeled], given[labeled])]
    wrong, rates = (given != truth)[labeled], [report.noise_rate, *(flags.mean() for flags, _ in results[1:])]
    rare = np.isin(truth[labeled], np.argsort(np.bincount(truth[labeled]))[:2]) & ~wrong
    measures = {"Rare labels lost": [flags[rare].mean() for flags, _ in results]}
    if not wrong.any():
        return {"Flagged": [flags.mean() for flags, _ in results], **measures}
    return {
        "F1": [f1(flags, wrong) for flags, _ in results],
        "Precision": [precision(flags, wrong) for flags, _ in results],
        "Recall": [recall(flags, wrong) for flags, _ in results],
        "Average precision": [average_precision_score(wrong, scores) for _, scores in results],
        "Noise-rate error": [rate - wrong.mean() for rate in rates],
        **measures,
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options.add_argument("--only", default="", help="run the tasks whose name contains this")
    args = options.parse_args()
    tables = defaultdict(list)
    for name, task in (detection_tasks(args.data_dir, args.cache_dir) | held_out_tasks()).items():
        if args.only not in name:
            continue
        runs, seen = [], set()
        for data in map(task, args.seeds):
            if (key := (hash(data[0].tobytes()), hash(data[1].tobytes()))) not in seen:  # People's labels have no seed.
                seen.add(key)
                runs.append(measure(data))
        cells = {m: " / ".join(f"{100 * v:.1f}" for v in np.mean([run[m] for run in runs], 0)) for m in runs[0]}
        rare = cells.pop("Rare labels lost")
        tables[tuple(cells)].append([name, *cells.values()])
        if "long tail" in name:
            tables[("Right labels of the two rarest classes flagged",)].append([name, rare])
        print(name, cells, flush=True)
    print(f"\nPercentages; each cell is {' / '.join(SYSTEMS)}.")
    for header, rows in tables.items():
        print("\n" + markdown(["Task", *header], rows))


if __name__ == "__main__":
    main()
