"""Moved to ``training/distributed``."""

from lightning_lvo.training.distributed.collectives import Collectives

__all__ = ["Collectives"]
