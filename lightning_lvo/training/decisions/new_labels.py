"""Labels that training gets from the annotators' consensus, or from predictions for unlabeled rows."""

from dataclasses import replace

import numpy as np

from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.records.quotas import within
from lightning_lvo.tasks.annotations import Annotations
from lightning_lvo.training.decisions.rule import Plan

# A prediction is sure if it has at least this share of the votes.
_SURE = 0.7


def with_consensus(plan: Plan, report: LabelReport, annotations: Annotations) -> Plan:
    """Return ``plan``, changed to serve the consensus for each flagged row where an annotator gave that answer too."""
    suggested = np.searchsorted(report.classes, report.suggested)
    is_consensus = report.confidence > 1 - report.scores[report.indices]
    is_backed = is_consensus & annotations.were_given(report.indices, suggested)
    rows = report.indices[is_backed]
    is_other = ~np.isin(plan.changed, rows)
    chances = np.where(np.isin(plan.suspects, rows), 1, plan.chances).astype(np.float32)
    return replace(
        plan,
        reason="serving the consensus" if len(rows) else plan.reason,
        changed=np.concatenate([rows, plan.changed[is_other]]),
        codes=np.concatenate([suggested[is_backed], plan.codes[is_other]]),
        chances=chances,
    )


def pseudo_labels(detection: DetectionResult, codes: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Return the unlabeled rows whose prediction is sure, as p pairs of a position and a class, shape (p, 2).

    A class gets no more than its share of the labels, so that the easy classes do not take over.

    Args:
        detection: The result on r rows.
        codes: Their labels, shape (r,).
        is_open: Which of them may get a prediction, shape (r,).
    """
    probabilities = detection.predicted_probability
    sure = np.flatnonzero(is_open & (detection.predicted >= 0) & (probabilities >= _SURE))
    sure = sure[np.argsort(-probabilities[sure], kind="stable")]
    sizes = np.bincount(codes[codes >= 0], 1 - detection.scores[codes >= 0])
    chosen = within(sure, detection.predicted, np.ceil(len(sure) * sizes / sizes.sum()))
    return np.column_stack([chosen, detection.predicted[chosen]])
