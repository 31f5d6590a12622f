"""Serves the user's dataset with the current labels.

Of ``training`` it may import only ``lightning_internals``.
"""
