"""Turns features into distinct points, their nearest neighbors and a weighted graph, which every noise model uses.

Of its sibling packages it imports only ``runtime``.
"""
