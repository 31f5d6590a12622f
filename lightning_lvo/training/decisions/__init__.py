"""A pass's embeddings come in; the actions to take, the state to keep and the log's entry go out.

It may import ``filtering``, ``records`` and ``data``, but not ``embedding``.
"""
