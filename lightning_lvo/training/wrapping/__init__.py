"""Finds the training data and its label behind the trainer's loaders, and wraps it in an ``LVODataset``.

It may import ``data``, ``embedding`` and ``decisions``, but not ``runs``.
"""
