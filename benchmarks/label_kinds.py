"""Detection on tags, numbers and tokens, beside cleanlab.

cleanlab gets 5-fold predictions of a linear and of a boosted model. Each of its figures is the better of the two.
Tags and numbers are measured by row, and tokens by token. Its answers are kept in the cache folder.
"""

import contextlib
import hashlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import average_precision_score, log_loss
from sklearn.model_selection import GroupKFold, KFold, cross_val_predict

from label_kinds_data import SETS, Labeled, is_injected
from lightning_lvo import find_noisy_labels
from lightning_lvo.filtering.report import flagged_entries
from measures import f1
from sources import parser
from tables import markdown

Answer = tuple[np.ndarray, np.ndarray]
_FOLDS = KFold(5, shuffle=True, random_state=0)
# Trees get this many principal components. The linear model gets all the features.
_BOOSTED_WIDTH = 48


def ours(data: Labeled) -> Answer:
    """The flags and the scores."""
    if data.offsets is None:
        report = find_noisy_labels(data.x, data.given, task=data.task)
        return np.isin(np.arange(len(data.x)), report.indices), report.scores
    report = find_noisy_labels(np.split(data.x, data.offsets[1:]), np.split(data.given, data.offsets[1:]))
    tokens = flagged_entries(report)
    flags = np.isin(np.arange(len(data.x)), data.offsets[tokens.rows] + tokens.positions)
    return flags, np.concatenate(report.label_scores)


def _inputs(x: np.ndarray, model: str) -> np.ndarray | csr_matrix:
    if model == "boosted":
        return PCA(_BOOSTED_WIDTH, random_state=0).fit_transform(x) if x.shape[1] > _BOOSTED_WIDTH else x
    x = x / np.sqrt(x.var(0).sum())
    return csr_matrix(x) if (x == 0).mean() > 0.9 else x - x.mean(0)


def _probabilities(data: Labeled, model: str, columns: list[np.ndarray]) -> Iterator[np.ndarray]:
    """For each column of classes. The linear model's penalty is the best of three, by held-out likelihood."""
    x = _inputs(data.x, model)
    sentences = None if data.offsets is None else np.searchsorted(data.offsets, np.arange(len(data.x)), side="right")
    folds = list((_FOLDS if sentences is None else GroupKFold(5)).split(x, groups=sentences))

    def predicted(estimator: object, y: np.ndarray) -> np.ndarray:
        return cross_val_predict(estimator, x, y, cv=folds, method="predict_proba")

    estimator = HistGradientBoostingClassifier(max_iter=50, max_leaf_nodes=15, max_bins=63, l2_regularization=1)
    if model == "linear":
        options = [LogisticRegression(C=inverse_penalty) for inverse_penalty in (1, 10, 100)]
        estimator = min(options, key=lambda option: sum(log_loss(y, predicted(option, y)) for y in columns[:6]))
    return (predicted(estimator, y) for y in columns)


def _on_tags(data: Labeled, model: str) -> Answer:
    from cleanlab.multilabel_classification import filter, rank

    probabilities = np.column_stack([both[:, 1] for both in _probabilities(data, model, list(data.given.T))])
    lists = [np.flatnonzero(row).tolist() for row in data.given]
    return filter.find_label_issues(lists, probabilities, n_jobs=1), 1 - rank.get_label_quality_scores(
        lists, probabilities
    )


def _on_numbers(data: Labeled, model: str) -> Answer:
    from cleanlab import Datalab

    estimator = RidgeCV(np.logspace(-2, 2, 9)) if model == "linear" else HistGradientBoostingRegressor()
    predictions = cross_val_predict(estimator, data.x, data.given, cv=_FOLDS)
    lab = Datalab({"y": data.given}, label_name="y", task="regression")
    lab.find_issues(pred_probs=predictions, issue_types={"label": {}})
    issues = lab.get_issues("label")
    return issues["is_label_issue"].to_numpy(), 1 - issues["label_score"].to_numpy()


def _on_tokens(data: Labeled, model: str) -> Answer:
    from cleanlab.token_classification import filter, rank

    probabilities = np.split(next(_probabilities(data, model, [data.given])), data.offsets[1:])
    lists = [tags.tolist() for tags in np.split(data.given, data.offsets[1:])]
    issues = [
        data.offsets[row] + position for row, position in filter.find_label_issues(lists, probabilities, n_jobs=1)
    ]
    _, qualities = rank.get_label_quality_scores(lists, probabilities)
    return np.isin(np.arange(len(data.x)), issues), 1 - np.concatenate(qualities)


def theirs(data: Labeled, model: str, cache_dir: Path) -> Answer:
    """cleanlab's flags and scores."""
    path = cache_dir / f"{model}_{hashlib.sha256(data.x[:50].tobytes() + data.given.tobytes()).hexdigest()[:16]}.npy"
    if not path.exists():
        system = {"multilabel": _on_tags, "regression": _on_numbers, "token": _on_tokens}[data.task]
        cache_dir.mkdir(parents=True, exist_ok=True)
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            np.save(path, np.stack(system(data, model)))
    flags, scores = np.load(path)
    return flags > 0, scores


def measured(data: Labeled, answer: Answer) -> np.ndarray:
    """Average precision, F1, and the share flagged."""
    flags, scores = answer
    precision = average_precision_score(data.wrong, scores) if data.wrong.any() else np.nan
    return 100 * np.array([precision, f1(flags, data.wrong), flags.mean()])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS), metavar="SET")
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = options.parse_args()
    rows = []
    for name in args.sets:
        runs = []
        for seed in args.seeds if is_injected(name) else args.seeds[:1]:
            data = SETS[name](args.data_dir, args.cache_dir, seed)
            answers = [ours(data), *(theirs(data, model, args.cache_dir) for model in ("linear", "boosted"))]
            runs.append([measured(data, answer) for answer in answers])
        own, *peers = np.mean(runs, 0)
        best = [*np.max(peers, 0)[:2], np.min(peers, 0)[2]]
        cells = [f"{mine:.1f} / {other:.1f}" for mine, other in zip(own, best, strict=True)]
        rows.append([name, *(cells[:2] if data.wrong.any() else ["", ""]), "" if data.wrong.any() else cells[2]])
    print(markdown(["Set", "Average precision", "F1", "Flagged"], rows))


if __name__ == "__main__":
    main()
