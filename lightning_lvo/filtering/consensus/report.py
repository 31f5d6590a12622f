"""What the consensus found: as a public report, and as scores of the majority's labels."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch

from lightning_lvo.filtering.classes.matrix import Predictions
from lightning_lvo.filtering.consensus.annotators import Tally
from lightning_lvo.filtering.consensus.model import Consensus
from lightning_lvo.filtering.entries.report import flagged_of
from lightning_lvo.filtering.priority import spread_out
from lightning_lvo.filtering.result import DetectionResult, row_shares
from lightning_lvo.tasks.annotations import Annotations


@dataclass(frozen=True, eq=False, repr=False)
class ConsensusReport:
    """The consensus on n samples in c classes, and how far each of a annotators can be trusted.

    Attributes:
        labels: (n,) the most probable class, in your own values. A row with no answer is model-labeled.
        confidence: (n,) its probability.
        priority: (n,) what one more answer is expected to gain. Ask for the highest first.
        n_answers: (n,) the answers for each row.
        ids: (n,) the pandas index of the features, or else the row.
        classes: (c,) the label values, sorted, in the order of ``confusion``.
        annotators: (a,) their ids.
        accuracy: (a,) the share of each one's answers that are right.
        accuracy_error: (a,) its standard error.
        confusion: (a, c, c); entry (k, i, j) is how often annotator k answers j for the true class i. It is built
            when first read, since it may be large.
        problems: For those who answer at random, always say the same, or swap two classes: that, in words.
    """

    labels: np.ndarray
    confidence: np.ndarray
    priority: np.ndarray
    n_answers: np.ndarray
    ids: np.ndarray
    classes: np.ndarray
    annotators: np.ndarray
    accuracy: np.ndarray
    accuracy_error: np.ndarray
    confusion: np.ndarray
    problems: dict[Any, str]

    def __getattribute__(self, name: str) -> Any:
        # `confusion` is a field of the constructor, so it cannot be a cached property. Until read, it holds a tally.
        value = super().__getattribute__(name)
        if isinstance(value, Tally):
            value = vars(self)[name] = value.confusion()
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}

    def __repr__(self) -> str:
        return (
            f"ConsensusReport({len(self.labels)} samples, {len(self.annotators)} annotators, "
            f"mean confidence {self.confidence.mean():.3f}, {len(self.problems)} annotators with a problem)"
        )


def consensus_report(consensus: Consensus, annotations: Annotations, ids: Any = None) -> ConsensusReport:
    """Return the public view of the ``consensus`` on ``annotations``. ``ids`` is the features' pandas index."""
    confidence, codes = (values.numpy() for values in consensus.posterior.double().max(1))
    accuracy, error = (values.double().numpy() for values in consensus.tally.accuracies())
    problems = consensus.tally.problems(annotations.classes.tolist())
    return ConsensusReport(
        labels=annotations.classes[codes],
        confidence=confidence,
        priority=spread_out(1 - confidence, consensus.neighbors),
        n_answers=np.bincount(annotations.rows, minlength=annotations.n_rows),
        ids=np.arange(annotations.n_rows) if ids is None else np.asarray(ids),
        classes=annotations.classes,
        annotators=annotations.annotator_ids,
        accuracy=accuracy,
        accuracy_error=error,
        confusion=cast(np.ndarray, consensus.tally),
        problems={who: what for who, what in zip(annotations.annotator_ids.tolist(), problems, strict=True) if what},
    )


def annotator_table(report: ConsensusReport, annotations: Annotations) -> list[dict[str, Any]]:
    """Return what the log keeps of each annotator who gave an answer."""
    counts = np.bincount(annotations.annotators, minlength=len(report.annotators)).tolist()
    columns = (
        report.annotators.tolist(),
        counts,
        report.accuracy.round(4).tolist(),
        report.accuracy_error.round(4).tolist(),
    )
    return [
        {
            "id": str(who),
            "answers": count,
            "accuracy": accuracy,
            "error": error,
            "problem": report.problems.get(who, ""),
        }
        for who, count, accuracy, error in zip(*columns, strict=True)
        if count
    ]


def as_detection(
    consensus: Consensus, codes: np.ndarray, trusted: np.ndarray, noise_rate: float | None
) -> DetectionResult:
    """Return how far the consensus contradicts the labels, as the filter's result.

    Args:
        consensus: The consensus on n rows.
        codes: (n,) the labels to judge, which are the majority's.
        trusted: (n,) whether each label is known to be right.
        noise_rate: The share to flag, if the user has given it.
    """
    n_rows, n_classes = consensus.posterior.shape
    rows = np.flatnonzero(codes >= 0)
    given = torch.from_numpy(codes[rows])
    posterior, prior = consensus.posterior[rows].double(), consensus.prior[rows]
    confidence, suggested = posterior.scatter(1, given[:, None], -1).max(1)
    scores = (1 - posterior.gather(1, given[:, None])[:, 0].numpy()).clip(0, 1) * ~trusted[rows]
    ranked = Predictions(prior, torch.arange(n_classes).expand_as(prior), given, n_classes)
    counts = torch.zeros(n_classes, n_classes).double().index_add_(0, given, posterior).T.contiguous()

    found = DetectionResult.empty(n_rows, 0, informative=n_classes > 1)
    found.scores[rows] = scores
    found.suggested[rows] = suggested
    found.confidence[rows] = confidence.clamp(min=0)
    found.confidence_rank[rows] = ranked.confidence_rank
    found.predicted_probability[:], found.predicted[:] = consensus.prior.max(1)
    return replace(
        found,
        flagged=rows[flagged_of(scores, noise_rate, is_proven=True)],
        noise_rate=float(scores.mean()),
        noise_rate_upper=max(float(scores.mean()), float((ranked.classes != given).double().mean())),
        noise_matrix=row_shares(counts.numpy()),
        neighbors=consensus.neighbors,
        strength=float(ranked.probability.mean()),
        search=consensus.search,
        seconds=consensus.seconds,
    )
