"""Serves the user's dataset with the current labels, and finds that dataset behind the trainer's loaders.

Of ``training`` it may import only ``lightning_internals`` and ``distributed``.
"""
