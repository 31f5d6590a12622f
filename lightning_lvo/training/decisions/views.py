"""Scores one view: it runs the filter, or the consensus, on the embeddings of some rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_lvo.filtering.consensus.model import fit_consensus
from lightning_lvo.filtering.consensus.report import annotator_table, as_detection, consensus_report
from lightning_lvo.filtering.detection import detect
from lightning_lvo.filtering.graph.neighborhood import DetectionContext
from lightning_lvo.filtering.graph.neighbors import Runner
from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.training.data.train_data import Embeddings, TrainData


@dataclass(frozen=True)
class Scored:
    """The result of one view.

    Attributes:
        detection: The scores, in the order of ``rows``.
        rows: The rows of the dataset that were embedded.
        annotators: What the log keeps of each annotator, if the labels have several answers.
    """

    detection: DetectionResult
    rows: np.ndarray
    annotators: list[dict[str, Any]] = field(default_factory=list)


def score_view(data: TrainData, embeddings: Embeddings, options: Options, runner: Runner) -> Scored:
    """Return the scores of the labels of ``data`` in these ``embeddings``. ``runner`` runs the neighbor search."""
    rows = embeddings.rows
    labels, trusted = data.labels_at(rows), data.labels.trusted[rows]
    if options.uses_noise_model:  # Decisions that teach are judged like any label, to see how far the scores hold.
        trusted = trusted & ~data.labels.samples.teaching[rows]
    else:
        labels = replace(labels, codes=data.labels.samples.corrected[rows])
    groups = None if data.groups is None else first_of_each(data.groups.codes[rows])
    if data.labels.samples.annotations is None:
        return Scored(detect(embeddings.vectors, labels, trusted, options, runner, DetectionContext(groups)), rows)
    answers = data.labels.samples.annotations.at(rows)
    consensus = fit_consensus(embeddings.vectors, answers, groups, options, runner)
    detection = as_detection(consensus, labels.codes, trusted, options.noise_rate)
    detection = detection if groups is None else replace(detection, groups=groups)
    return Scored(detection, rows, annotator_table(consensus_report(consensus, answers), answers))
