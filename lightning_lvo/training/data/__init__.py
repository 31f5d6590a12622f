"""What the loader serves. A user's dataset and loaders come in; items that carry the labels in force go out.

It may import ``filtering``, ``records``, the dataset wrapper, ``ranks`` and ``embedding.randomness``, but not
``decisions``.
"""
