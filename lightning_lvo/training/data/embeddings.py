"""Moved."""

from lightning_lvo.training.data.train_data import Embeddings

__all__ = ["Embeddings"]
