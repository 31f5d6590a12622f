"""Choosing from a ranked list of rows, class by class."""

import numpy as np


def rank_in_class(rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each of ``rows``, how many before it have its class."""
    order = np.argsort(codes[rows], kind="stable")
    classes = codes[rows[order]]
    ranks = np.empty(len(rows), dtype=np.int64)
    ranks[order] = np.arange(len(rows)) - np.searchsorted(classes, classes)
    return ranks


def within(rows: np.ndarray, codes: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The first ``room[c]`` of ``rows`` in each class c, in their order."""
    kept: np.ndarray = rows[rank_in_class(rows, codes) < room[codes[rows]]]
    return kept


def in_place_of_draw(drawn: np.ndarray, flagged: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The worst of ``flagged``, up to as many in each class as were ``drawn`` to be masked.

    A draw serves one epoch of training. A dataset that the user keeps should lack the surest flags instead.
    """
    drawn, flagged = (rows[codes[rows] >= 0] for rows in (drawn, flagged))  # Corrections may have dropped some since.
    return within(flagged, codes, np.bincount(codes[drawn], minlength=codes.max() + 1))
