"""The report of the run so far, from the posterior of all its views."""

from dataclasses import replace

import numpy as np

from lightning_lvo.filtering.classes.cuts import MIN_CUT, best_cut, flagged_rows
from lightning_lvo.filtering.graph.outliers import worst_outliers
from lightning_lvo.filtering.report import GRAPH_NEIGHBORS, LabelReport, neighbor_graph
from lightning_lvo.filtering.result import row_shares
from lightning_lvo.records.schema import Samples
from lightning_lvo.training.data.label_store import LabelStore
from lightning_lvo.training.decisions.history import ScoreHistory


def run_report(
    posterior: ScoreHistory, labels: LabelStore, labeled: np.ndarray, noise_rate: float | None, is_understated: bool
) -> LabelReport:
    """The report on the ``labeled`` rows. The scores, or the user's ``noise_rate``, say how many are flagged."""
    suggested, confidence = posterior.suggestions()
    is_open = ~labels.trusted[labeled] & (suggested[labeled] >= 0)
    scores = np.zeros(len(labels))
    scores[labeled] = posterior.scores[labeled].clip(0, 1) * is_open
    is_proven = posterior.stats.noise_lower_bound > 0 or labels.samples.annotations is not None
    # A network that memorizes has begun to by its first pass, so its scores are too low.
    cut = MIN_CUT if is_understated and is_proven else best_cut(scores[labeled], is_proven)
    flagged = labeled[flagged_rows(scores[labeled], is_open, noise_rate, cut)]
    rate = float(scores[labeled].mean()) if noise_rate is None else noise_rate
    return replace(
        report_of_scores(posterior, labels, scores, flagged, rate),
        suggested=labels.classes[suggested[flagged]],
        confidence=confidence[flagged].clip(0, 1),
        noise_matrix=noise_matrix(
            labels.samples.corrected[labeled], suggested[labeled], scores[labeled], len(labels.classes)
        ),
    )


def report_of_scores(
    posterior: ScoreHistory, labels: LabelStore, scores: np.ndarray, flagged: np.ndarray, rate: float
) -> LabelReport:
    """What every task reports alike. The caller puts in the suggestions, their confidence, and the noise matrix."""
    return LabelReport(
        indices=flagged,
        suggested=flagged,
        scores=scores,
        noise_rate=rate,
        noise_matrix=np.zeros((0, 0)),
        classes=labels.classes,
        confidence=scores[flagged],
        neighbors=posterior.neighbors[flagged].astype(np.int64),
        groups=posterior.groups.astype(np.int64),
        outliers=worst_outliers(posterior.outlier_scores),
        outlier_scores=posterior.outlier_scores.astype(np.float64),
        noise_rate_upper=max(rate, posterior.stats.noise_rate_upper),
        _given=labels.samples.corrected,
        ids=labels.samples.lasting_ids(),
        _graph=posterior.neighbors[:, :GRAPH_NEIGHBORS],
    )


def noise_matrix(given: np.ndarray, suggested: np.ndarray, scores: np.ndarray, n_classes: int) -> np.ndarray:
    """(c, c) if each label is of its suggested class with the probability of its score."""
    counts = np.zeros((n_classes, n_classes))
    np.add.at(counts, (given, given), 1 - scores)
    np.add.at(counts, (suggested, given), scores)
    return row_shares(counts)


def in_dataset_rows(report: LabelReport, rows: np.ndarray, samples: Samples) -> LabelReport:
    """A report on some rows of a dataset, renumbered as rows of the whole."""
    given = samples.corrected
    graph = np.append(rows, -1)[neighbor_graph(report)]

    def spread(values: np.ndarray, rest: np.ndarray) -> np.ndarray:
        rest[rows] = values
        return rest

    return replace(
        report,
        indices=rows[report.indices],
        scores=spread(report.scores, np.zeros(len(given))),
        neighbors=np.append(rows, -1)[report.neighbors],
        groups=spread(rows[report.groups], np.arange(len(given))),
        outliers=rows[report.outliers],
        outlier_scores=spread(report.outlier_scores, np.zeros(len(given))),
        _given=given,
        _unlabeled_doubts=None,
        ids=samples.lasting_ids(),
        _graph=spread(graph, np.full((len(given), graph.shape[1]), -1)),
    )
