"""Runs the user's module over its data to get a vector for each sample.

It may import ``filtering``, ``data`` and ``distributed``, but not ``decisions`` or ``runs``.
"""
