"""The noise model of classes, which gives the probability that each label is wrong.

``pipeline.py`` leads from features to the result, and ``model.py`` is the model itself. Of its sibling packages it
imports ``lgc``, ``graph`` and ``runtime``.
"""
