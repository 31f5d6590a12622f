"""Follows the user's loss to learn which part of an item is the label, and which layer is the classifier."""
