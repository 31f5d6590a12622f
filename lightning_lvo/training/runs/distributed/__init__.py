"""Moved to ``training/distributed``."""
