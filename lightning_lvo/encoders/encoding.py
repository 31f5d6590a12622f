"""Runs an encoder over pictures or texts, in batches and through the cache."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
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
    """Encode one batch. If the device runs out of memory, encode each half of it by itself."""
    try:
        with torch.no_grad():
            output = encoder(samples)
    except torch.OutOfMemoryError:
        if len(samples) == 1:
            raise
        output = None
    if output is None and len(samples) > 1:  # The handler's traceback would keep the memory in use.
        half = len(samples) // 2
        return np.concatenate([_vectors(encoder, samples[:half]), _vectors(encoder, samples[half:])])
    vectors = np.asarray(output.float().cpu() if isinstance(output, torch.Tensor) else output, dtype=np.float32)
    if vectors.ndim != 2 or len(vectors) != len(samples):
        raise ValueError(
            f"`encoder` must return one vector for each of the {len(samples)} samples in its list, but gave the shape "
            f"{vectors.shape}."
        )
    return vectors


def through_cache(
    encode: Callable[[list[Any]], Iterable[np.ndarray]], cache: VectorCache, samples: list[Any]
) -> list[np.ndarray]:
    """Return each sample's vectors. Only the samples that the cache lacks are passed to ``encode``, in batches."""
    keys = list(map(key_of, samples))
    known = cache.get(keys)
    missing = {key: sample for key, sample in zip(keys, samples, strict=True) if key not in known}
    waiting = sorted(missing, key=lambda key: len(missing[key]) if isinstance(missing[key], str) else 0)
    for start in range(0, len(waiting), _BATCH_SIZE):
        batch = waiting[start : start + _BATCH_SIZE]
        new = dict(zip(batch, encode([missing[key] for key in batch]), strict=True))
        cache.put(new)
        known |= new
    return [known[key] for key in keys]


def encode_all(
    encoder: str | os.PathLike[str] | Encoder,
    samples: Iterable[Any],
    device: torch.device,
    advance: Callable[[int], object],
) -> np.ndarray:
    """Return one float32 vector for each sample, shape (n_samples, width).

    Args:
        encoder: A model's name on the Hugging Face hub, its folder, or a function from a list of samples to vectors.
        samples: At least one text or PIL image. They are read a few at a time.
        device: Where a Hugging Face model runs.
        advance: Is called with the number of samples that have just been finished.
    """
    remaining = iter(samples)
    first = next(remaining)
    remaining = chain([first], remaining)
    for_texts = isinstance(first, str)
    model = encoder if callable(encoder) else HuggingFaceEncoder(os.fspath(encoder), for_texts, device)
    # Nothing tells when a user's function has changed, so its vectors are not kept.
    cache = VectorCache(model.identity if isinstance(model, HuggingFaceEncoder) else None)

    def parts() -> Iterator[np.ndarray]:
        while chunk := list(islice(remaining, _TEXTS_AT_ONCE if for_texts else _BATCH_SIZE)):
            yield np.stack(through_cache(partial(_vectors, model), cache, chunk))
            advance(len(chunk))

    return stacked(parts())
