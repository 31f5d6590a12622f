"""Ranks the rows by how much one more label for each is expected to gain."""

import numpy as np

# Among this share of the rows, the most doubtful ones, neighbors form a cluster.
_DOUBTFUL_SHARE = 0.1
# An answer also teaches about its cluster, so the k-th row of one gains k to this power times as much as the first.
_POWER = -0.15


def _components(first: np.ndarray, second: np.ndarray, n_rows: int) -> np.ndarray:
    """Return, for each row, the lowest row that the edges between ``first`` and ``second`` connect it to."""
    lowest = np.arange(n_rows)
    while (lowest[first] != lowest[second]).any():
        ends = np.sort([lowest[first], lowest[second]], 0)
        np.minimum.at(lowest, ends[1], ends[0])
        while ((jumped := lowest[lowest]) != lowest).any():
            lowest = jumped
    return lowest


def spread_out(doubts: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Return each row's priority: its doubt, lowered where more doubtful rows lie in the same cluster.

    Args:
        doubts: (n,) the probability that each row's label is wrong.
        neighbors: (n, k) each row's nearest rows, with -1 where there are fewer.
    """
    order = np.argsort(-doubts, kind="stable")
    is_doubtful = np.zeros(len(doubts) + 1, dtype=bool)  # The last stands for no neighbor.
    is_doubtful[order[: int(_DOUBTFUL_SHARE * len(doubts))]] = True
    rows, columns = np.nonzero(is_doubtful[:-1, None] & is_doubtful[neighbors])
    clusters = _components(rows, neighbors[rows, columns], len(doubts))
    order = order[np.argsort(clusters[order], kind="stable")]
    ranks = np.empty(len(doubts))
    ranks[order] = 1 + np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
    priority: np.ndarray = doubts * ranks**_POWER
    return priority
