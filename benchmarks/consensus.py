"""Several annotators, beside the majority vote, crowd-kit's Dawid-Skene, and cleanlab's CROWDLAB and ActiveLab.

cleanlab gets 5-fold predictions of a logistic regression on the majority's labels.
"""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import spearmanr
from sklearn.preprocessing import normalize, scale

from lightning_lvo import LVOWarning, find_consensus
from lightning_lvo.tasks.annotations import read_annotations
from peer import held_out_probabilities
from sources import arrays, parser
from tables import markdown

#: From features and rows x annotators to each row's label and each annotator's quality.
System = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
SETS = ("music", "labelme", "polarity", "cifar")
_MIN_ANSWERS = 20
_ASKED_SHARE = 0.2


def load(name: str, data_dir: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features, the answers, and the reference labels."""
    if name == "cifar":
        data = arrays("cifar10n_mobilenet", data_dir)
        answers = arrays("cifar10n_annotators", data_dir)["answers"][: len(data["y"])]
        return data["x"].astype(np.float32), answers.astype(np.int64), data["y"]
    data = arrays("music_annotators" if name == "music" else f"{name}_mturk", data_dir)
    x = data["x"].astype(np.float64)
    x = scale(x) if name == "music" else np.sqrt(normalize(x, "l1")) if name == "labelme" else x
    answers = data["answers"].astype(np.int64)
    return x, answers[:, (answers >= 0).any(0)], data["y"]


def _agreement(answers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return (answers == labels[:, None]).sum(0) / (answers >= 0).sum(0)


def ours(x: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    report = find_consensus(x, answers)
    return report.labels, report.accuracy


def majority(x: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels = read_annotations(answers, len(x), None, (-1,)).majority()
    return labels, _agreement(answers, labels)


def dawid_skene(x: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from crowdkit.aggregation import DawidSkene

    rows, workers = np.nonzero(answers >= 0)
    model = DawidSkene().fit(pd.DataFrame({"task": rows, "worker": workers, "label": answers[rows, workers]}))
    probabilities = model.probas_.sort_index().sort_index(axis=1).to_numpy()
    right = np.bincount(workers, probabilities[rows, answers[rows, workers]])
    return probabilities.argmax(1), right / np.bincount(workers)


def _for_cleanlab(x: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.where(answers >= 0, answers, np.nan), held_out_probabilities(x, majority(x, answers)[0])


def crowdlab(x: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from cleanlab.multiannotator import get_label_quality_multiannotator

    result = get_label_quality_multiannotator(*_for_cleanlab(x, answers), verbose=False)
    quality = result["annotator_stats"]["annotator_quality"].sort_index()
    return result["label_quality"]["consensus_label"].to_numpy(), quality.to_numpy()


def compared(name: str, data_dir: Path, systems: list[System]) -> list[str]:
    x, answers, truth = load(name, data_dir)
    is_busy = (answers >= 0).sum(0) >= _MIN_ANSWERS
    results = [system(x, answers) for system in systems]
    accuracies = [f"{100 * (labels == truth).mean():.1f}" for labels, _ in results]
    true = _agreement(answers, truth)[is_busy]
    correlations = [f"{100 * spearmanr(quality[is_busy], true).statistic:.1f}" for _, quality in results]
    return [name, " / ".join(accuracies), "" if name == "cifar" else " / ".join(correlations)]


def asking_again(data_dir: Path) -> list[list[str]]:
    """One answer for each row; then the other two for a fifth of the rows. Each choice gets the same consensus."""
    from cleanlab.multiannotator import get_active_learning_scores

    x, answers, truth = load("cifar", data_dir)
    first = np.where(np.arange(3) == 0, answers, -1)
    before = find_consensus(x, first)
    rankings = {
        "`priority`": [-before.priority],
        "ActiveLab": [get_active_learning_scores(*_for_cleanlab(x, first[:, :1]))[0]],
        "At random": [np.random.default_rng(seed).random(len(x)) for seed in range(3)],
    }

    def n_wrong(ranking: np.ndarray) -> list[int]:
        is_asked = ranking.argsort().argsort() < _ASKED_SHARE * len(x)
        given = np.where(is_asked[:, None], answers, first)
        return [int((system(x, given)[0] != truth).sum()) for system in (ours, majority)]

    at_first = np.array([(before.labels != truth).sum(), (answers[:, 0] != truth).sum()])
    removed = {name: at_first - np.mean(list(map(n_wrong, some)), 0) for name, some in rankings.items()}
    return [[name, *map("{:.0f} of {}".format, counts, at_first)] for name, counts in removed.items()]


def main() -> None:
    args = parser(__doc__).parse_args()
    warnings.simplefilter("ignore", LVOWarning)
    rows = [compared(name, args.data_dir, [ours, majority, dawid_skene, crowdlab]) for name in SETS]
    print("lightning-lvo / majority / Dawid-Skene / CROWDLAB\n")
    print(markdown(["Set", "Accuracy of the consensus", "Rank correlation of the annotators"], rows), end="\n\n")
    print(
        markdown(
            ["Rows chosen by", "Wrong labels removed from the consensus", "From the majority"],
            asking_again(args.data_dir),
        )
    )


if __name__ == "__main__":
    main()
