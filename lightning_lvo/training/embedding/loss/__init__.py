"""Follows the user's step to learn what its loss compares, and which layer is the classifier."""
