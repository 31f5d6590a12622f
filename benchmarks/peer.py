"""cleanlab in its two usual set-ups. Each returns flags and scores (higher is more suspect) for labeled rows."""

import contextlib
import hashlib
import io
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from cleanlab import Datalab
from cleanlab.filter import find_label_issues
from cleanlab.rank import get_label_quality_scores
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_predict


def datalab(features: np.ndarray, labels: np.ndarray, check: str = "label") -> tuple[np.ndarray, np.ndarray]:
    """Datalab's ``label`` or ``outlier`` check on the features, at its defaults."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        lab = Datalab({"label": labels}, label_name="label")
        lab.find_issues(features=features, issue_types={check: {}})
    if lab.issues.empty:  # It gives up on some data, such as a few categories, and then flags nothing.
        return np.zeros(len(labels), dtype=bool), np.zeros(len(labels))
    issues = lab.get_issues(check)
    return issues[f"is_{check}_issue"].to_numpy(), 1 - issues[f"{check}_score"].to_numpy()


def held_out_probabilities(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """From 5-fold cross-validated logistic regression.

    Its penalty is the best of three by held-out likelihood, since the usual one overfits wide features.
    """
    features = (features - features.mean(0)) / np.sqrt(features.var(0).sum())
    with warnings.catch_warnings(action="ignore"):
        models = [LogisticRegression(C=inverse_penalty, max_iter=300) for inverse_penalty in (0.3, 3, 30)]
        fits = [cross_val_predict(model, features, labels, method="predict_proba") for model in models]
        return min(fits, key=lambda fit: log_loss(labels, fit))


def logistic(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``find_label_issues`` on those probabilities."""
    probabilities = held_out_probabilities(features, labels)
    with warnings.catch_warnings(action="ignore"):
        flags = find_label_issues(labels, probabilities, n_jobs=1)
    return flags, 1 - get_label_quality_scores(labels, probabilities)


def outliers(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Datalab's outlier check."""
    return datalab(features, labels, "outlier")


def remembered(
    system: Callable[..., tuple[np.ndarray, np.ndarray]], features: np.ndarray, labels: np.ndarray, cache_dir: Path
) -> tuple[np.ndarray, np.ndarray]:
    """``system``'s answer, kept on disk: it takes far longer than the filter."""
    path = cache_dir / f"{system.__name__}_{hashlib.sha256(features.tobytes() + labels.tobytes()).hexdigest()[:16]}.npy"
    if not path.exists():
        cache_dir.mkdir(parents=True, exist_ok=True)
        np.save(path, np.stack(system(features, labels)))
    flags, scores = np.load(path)
    return flags > 0, scores
