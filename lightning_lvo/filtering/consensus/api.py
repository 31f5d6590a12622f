"""Checks the input of ``find_consensus``, and warns of what the consensus found."""

from typing import Any

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.consensus.model import fit_consensus
from lightning_lvo.filtering.consensus.report import ConsensusReport, consensus_report
from lightning_lvo.filtering.graph.neighbors import run_share
from lightning_lvo.filtering.inputs import as_features, as_groups, pandas_index, warn_of_unscaled_columns
from lightning_lvo.filtering.options import Options
from lightning_lvo.tasks import UNLABELED
from lightning_lvo.tasks.annotations import is_long, read_annotations


def find_consensus(
    features: Any,
    annotations: Any,
    *,
    n_neighbors: int = 15,
    metric: str = "auto",
    backend: str = "auto",
    search: str = "auto",
    groups: Any = None,
    unlabeled: Any = UNLABELED,
) -> ConsensusReport:
    """Find each sample's class from several annotators' answers, and how far each annotator can be trusted.

    Args:
        features: (n, d) NumPy array, torch tensor or pandas frame.
        annotations: (n, a) answers, with -1, NaN or None where there is none. Or a frame with one answer to a line,
            in the columns ``task``, ``worker`` and ``label``; a task is a row number, or in the index of ``features``.
        n_neighbors: See `find_noisy_labels`.
        metric: See `find_noisy_labels`.
        backend: See `find_noisy_labels`.
        search: See `find_noisy_labels`.
        groups: See `find_noisy_labels`.
        unlabeled: The value that means no answer, besides NaN and None.

    Raises:
        ValueError: If a feature is not finite, the answers do not match the rows, or there are none.
        MemoryError: If the job cannot fit in memory.

    Example:
        >>> features = [[0.0], [0.1], [0.2], [5.0], [5.1], [5.2]]
        >>> answers = [["a", "a", "a"], ["a", "a", "b"], ["a", None, "a"], ["b"] * 3, ["b", "b", "a"], ["b", "b", None]]
        >>> find_consensus(features, answers).labels.tolist()
        ['a', 'a', 'a', 'b', 'b', 'b']
    """
    options = Options(n_neighbors=n_neighbors, metric=metric, backend=backend, search=search)
    table = as_features(features)
    warn_of_unscaled_columns(table)
    index = pandas_index(features, None if is_long(annotations) else annotations)
    ids = None if index is None else index.tolist()
    given = read_annotations(annotations, len(table), ids, () if unlabeled is None else (unlabeled,))
    known = as_groups(groups, len(table))
    consensus = fit_consensus(table, given, known.codes if known else None, options, run_share)
    report = consensus_report(consensus, given, index)
    if not consensus.informative and (report.n_answers < 2).any():
        warn(
            "The features predict the answers little or no better than chance, so a row with one answer keeps it, and "
            "a row with none gets a guess. Check that both are in the same order, or use better features."
        )
    if report.problems:
        examples = "; ".join(f"{who!r} {what}" for who, what in list(report.problems.items())[:5])
        warn(f"{len(report.problems):,} annotator(s) have a problem, which the consensus allows for: {examples}.")
    return report
