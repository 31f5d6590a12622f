"""Moved."""

from lightning_lvo.training.data.label_store import Phase

UNUSED, FITTING, EVALUATING, FITTED, WARNED = Phase
