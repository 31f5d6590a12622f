"""Choosing from a ranked list of rows, class by class."""

import numpy as np


def within(rows: np.ndarray, codes: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The first ``room[c]`` of ``rows`` in each class c, in their order."""
    order = np.argsort(codes[rows], kind="stable")
    classes = codes[rows[order]]
    turn = np.arange(len(rows)) - np.searchsorted(classes, classes)
    kept: np.ndarray = rows[np.sort(order[turn < room[classes]])]
    return kept


def in_place_of_draw(drawn: np.ndarray, flagged: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The worst of ``flagged``, up to as many in each class as were ``drawn`` to sit out.

    A draw serves one epoch of training. A dataset that the user keeps should lack the surest flags instead.
    """
    drawn, flagged = (rows[codes[rows] >= 0] for rows in (drawn, flagged))  # Corrections may have dropped some since.
    return within(flagged, codes, np.bincount(codes[drawn], minlength=codes.max() + 1))
