"""Runs an encoder over pictures or texts, in batches and through the cache."""

import os
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import torch

from lightning_lvo.encoders.cache import VectorCache, key_of
from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder
from lightning_lvo.records.spill import stacked

Encoder = Callable[[list[Any]], Any]
_BATCH_SIZE = 32
# Texts are read this many at a time and sorted by length, so that a batch holds little padding.
_TEXTS_AT_ONCE = 512


def _vectors(encoder: Encoder, samples: list[Any]) -> np.ndarray:
    try:
        with torch.no_grad():
            output = encoder(samples)
    except torch.OutOfMemoryError:
        if len(samples) == 1:
            raise
        output = None
    if output is None and len(samples) > 1:  # Outside the handler, whose traceback holds the memory.
        half = len(samples) // 2
        return np.concatenate([_vectors(encoder, samples[:half]), _vectors(encoder, samples[half:])])
    vectors = np.asarray(output.float().cpu() if isinstance(output, torch.Tensor) else output, dtype=np.float32)
    if vectors.ndim != 2 or len(vectors) != len(samples):
        raise ValueError(
            f"`encoder` must return one vector for each of the {len(samples)} samples in its list, but gave the shape "
            f"{vectors.shape}."
        )
    return vectors


def _through_cache(encoder: Encoder, cache: VectorCache, samples: list[Any]) -> np.ndarray:
    keys = list(map(key_of, samples))
    known = cache.get(keys)
    missing = {key: sample for key, sample in zip(keys, samples, strict=True) if key not in known}
    waiting = sorted(missing, key=lambda key: len(missing[key]) if isinstance(missing[key], str) else 0)
    for start in range(0, len(waiting), _BATCH_SIZE):
        batch = waiting[start : start + _BATCH_SIZE]
        new = dict(zip(batch, _vectors(encoder, [missing[key] for key in batch]), strict=True))
        cache.put(new)
        known |= new
    return np.stack([known[key] for key in keys])


def encode_all(
    encoder: str | os.PathLike[str] | Encoder,
    samples: Iterable[Any],
    device: torch.device,
    advance: Callable[[int], object],
) -> np.ndarray:
    """(n, d) float32 vectors of at least one sample. ``advance`` gets the number of samples as they are done."""
    remaining = iter(samples)
    first = next(remaining)
    remaining = chain([first], remaining)
    for_texts = isinstance(first, str)
    model = encoder if callable(encoder) else HuggingFaceEncoder(os.fspath(encoder), for_texts, device)
    # Nothing tells when a user's function has changed, so its vectors are not kept.
    cache = VectorCache(model.identity if isinstance(model, HuggingFaceEncoder) else None)

    def parts() -> Iterator[np.ndarray]:
        while chunk := list(islice(remaining, _TEXTS_AT_ONCE if for_texts else _BATCH_SIZE)):
            yield _through_cache(model, cache, chunk)
            advance(len(chunk))

    return stacked(parts())
