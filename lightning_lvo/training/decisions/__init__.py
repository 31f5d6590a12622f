"""Turns the scores of all passes into the labels that training gets, and holds the state that a checkpoint keeps.

A view is one set of features for the training rows. ``views`` scores one, ``updates`` adds it to the run's state, and
``deciding`` applies the rule. This package may import ``filtering``, ``records`` and ``data``, but not ``embedding``.
"""
