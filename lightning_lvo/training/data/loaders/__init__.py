"""Replaces the trainer's loaders by copies that serve the wrapper, and finds which rows they draw."""
