"""The embedding pass. A module and its data come in; one vector for each sample goes out.

It may import ``filtering``, ``data`` and ``distributed``, but not ``decisions``.
"""
