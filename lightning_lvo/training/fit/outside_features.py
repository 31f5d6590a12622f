"""The vectors of ``features=`` or ``encoder=``, for the rows that training draws."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_lvo.encoders.encoding import encode_all
from lightning_lvo.filtering.inputs import as_features
from lightning_lvo.filtering.progress import progress
from lightning_lvo.records.arrays import FEATURE_NAMES, read_array
from lightning_lvo.training.data.content import ContentReader
from lightning_lvo.training.data.embeddings import Embeddings
from lightning_lvo.training.data.randomness import seeded_randomness
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding.reading import Reader
from lightning_lvo.training.fit.reloading import unsplit


def given_features(features: Any, data: TrainData) -> Embeddings:
    """``features`` has a row for each sample of the training set, or of the set that it was split from."""
    if isinstance(features, (str, os.PathLike)):
        features = read_array(Path(features), FEATURE_NAMES, 2)
    table = as_features(features)
    rows = data.rows
    if len(table) != len(data.labels):
        whole, origins = unsplit(data.fetcher.dataset)
        if len(table) != len(whole):
            raise ValueError(
                f"`features` has {len(table):,} rows, but the training set has {len(data.labels):,} samples. Give one "
                "row for each, in the dataset's order."
            )
        rows = origins[rows]
    is_whole = np.array_equal(rows, np.arange(len(table)))
    return Embeddings(data.rows, table if is_whole else table[torch.from_numpy(rows)])


def encoded_features(encoder: Any, content: ContentReader, reader: Reader, ranks: Collectives) -> Embeddings:
    """The ranks share the work, and rank 0 gets all of it."""
    rows = reader.data.rows

    def encode_share() -> torch.Tensor:
        share = ranks.share(rows).tolist()
        with seeded_randomness(0, ranks.device), progress("encoding", len(share)) as advance:
            samples = (content.require(row, reader.unaugmented) for row in share)
            return torch.from_numpy(encode_all(encoder, samples, ranks.device, advance))

    return Embeddings(rows, ranks.gather(ranks.run_on_all(encode_share)))
