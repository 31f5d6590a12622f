"""Chooses from a ranked list of rows, class by class. ``codes`` always holds the class of every row."""

import numpy as np


def rank_in_class(rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return, for each of ``rows``, how many of those before it have its class."""
    order = np.argsort(codes[rows], kind="stable")
    classes = codes[rows[order]]
    ranks = np.empty(len(rows), dtype=np.int64)
    ranks[order] = np.arange(len(rows)) - np.searchsorted(classes, classes)
    return ranks


def within(rows: np.ndarray, codes: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return the first ``room[c]`` of ``rows`` in each class c, in their order."""
    kept: np.ndarray = rows[rank_in_class(rows, codes) < room[codes[rows]]]
    return kept


def in_place_of_draw(drawn: np.ndarray, flagged: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return the worst of the ``flagged`` rows, up to as many in each class as were ``drawn`` to be masked.

    A random draw serves one epoch of training. A dataset that the user keeps should lack the surest flags instead.
    """
    drawn, flagged = (rows[codes[rows] >= 0] for rows in (drawn, flagged))  # Corrections may have dropped some since.
    return within(flagged, codes, np.bincount(codes[drawn], minlength=codes.max() + 1))
