"""Gets the vectors that come from ``features=`` or ``encoder=``, for one rank's rows."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_lvo.encoders.encoding import encode_all
from lightning_lvo.filtering.detection import read_vectors
from lightning_lvo.filtering.inputs import as_features
from lightning_lvo.filtering.runtime.progress import progress
from lightning_lvo.filtering.runtime.shards import require_finite
from lightning_lvo.records.tables.arrays import FEATURE_NAMES, read_array
from lightning_lvo.training.data.content import ContentReader
from lightning_lvo.training.data.samples.catalog import unsplit
from lightning_lvo.training.data.samples.randomness import seeded_randomness
from lightning_lvo.training.data.train_data import Embeddings, TrainData
from lightning_lvo.training.embedding.reading import Reader


def given_features(features: Any, data: TrainData, rows: np.ndarray) -> Embeddings:
    """Return the user's ``features`` of ``rows``.

    ``features`` is an array or its path. It has a row for each sample of ``data``, or of the set that it was split
    from.
    """
    if isinstance(features, (str, os.PathLike)):
        features = read_array(Path(features), FEATURE_NAMES, 2)
    is_matrix = len(getattr(features, "shape", ())) == 2  # Anything else may hold a table for each sample.
    table = as_features(features) if is_matrix else features
    own = rows
    if len(table) != len(data.labels):
        whole, origins = unsplit(data.fetcher.dataset)
        if len(table) != len(whole):
            raise ValueError(
                f"`features` has {len(table):,} rows, but the training set has {len(data.labels):,} samples. Give one "
                "row for each, in the dataset's order."
            )
        own = origins[rows]
    if np.array_equal(own, np.arange(len(table))):
        vectors = read_vectors(table, data.labels_at(rows))
    else:
        part = table[own] if isinstance(table, (np.ndarray, torch.Tensor)) else [table[row] for row in own.tolist()]
        vectors = read_vectors(part, data.labels_at(rows)).float()
    if len(vectors) == len(own):
        require_finite(vectors, own)
    return Embeddings(rows, vectors)


def encoded_features(
    encoder: Any, content: ContentReader, reader: Reader, rows: np.ndarray, device: torch.device
) -> Embeddings:
    """Return the vectors that ``encoder`` gives on ``device`` for the picture or text of each of ``rows``."""
    reader.data.labels.task.require_one_vector_per_sample("encoder")
    with seeded_randomness(0, device), progress("encoding", len(rows)) as advance:
        samples = (content.require(row, reader.unaugmented) for row in rows.tolist())
        vectors = as_features(encode_all(encoder, samples, device, advance))
    require_finite(vectors, rows)
    return Embeddings(rows, vectors)
