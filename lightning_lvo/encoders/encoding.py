"""Runs an encoder over many samples, in batches and through the cache."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import torch

from lightning_lvo.encoders.cache import VectorCache, key_of
from lightning_lvo.encoders.eight_bits import use_eight_bits
from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder
from lightning_lvo.encoders.pictures import PictureEncoder
from lightning_lvo.encoders.sounds import Sound, SoundEncoder
from lightning_lvo.encoders.texts import TextEncoder, WordEncoder
from lightning_lvo.records.spill import stacked

Encoder = Callable[[list[Any]], Any]
#: Is called with the number of samples that have just been finished.
Advance = Callable[[int], object]
_BATCH_SIZE = 32
# Texts are read this many at a time and sorted by length, so that a batch holds little padding.
_TEXTS_AT_ONCE = 512
# Eight-bit layers are compared with float32 on this many samples.
_N_PROBES = 4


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


@contextmanager
def _parallel_map(is_wanted: bool) -> Iterator[Callable[..., Iterable[Any]]]:
    """Yield a ``map`` that gives each of torch's threads its own calls, or the plain one if that is not wanted."""
    n_threads = torch.get_num_threads()
    if not is_wanted or n_threads == 1:
        yield map
        return
    pool = ThreadPoolExecutor(n_threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(n_threads)


def encode_in_batches(
    model: Encoder,
    encode: Callable[[list[Any]], Iterable[np.ndarray]],
    samples: Iterable[Any],
    advance: Advance,
    eight_bits: bool = False,
) -> Iterator[np.ndarray]:
    """Yield each sample's array. One that comes from the cache is flattened.

    Args:
        model: A Hugging Face encoder, whose arrays are cached, or the user's function.
        encode: Returns an array for each sample of a batch, by running ``model``.
        samples: At least one sample. They are read a few at a time.
        advance: Is called with the number of samples that have just been finished.
        eight_bits: Whether a Hugging Face model on the CPU may use eight-bit linear layers.
    """
    remaining = iter(samples)
    chunk = [next(remaining)]
    has_texts = isinstance(chunk[0], (str, list))
    chunk_size = _TEXTS_AT_ONCE if has_texts else max(_BATCH_SIZE, 4 * torch.get_num_threads())
    chunk += islice(remaining, chunk_size - 1)
    # Nothing tells when a user's function has changed, so its vectors are not kept.
    cache, batch_size, has_eight_bits = VectorCache(None), _BATCH_SIZE, False
    if isinstance(model, HuggingFaceEncoder):
        if model.device.type == "cpu":
            probes = chunk[:: max(1, len(chunk) // _N_PROBES)][:_N_PROBES]
            has_eight_bits = eight_bits and use_eight_bits(model.model, lambda: np.vstack(list(encode(probes))))
            batch_size = model.cpu_batch_size
        cache = VectorCache(f"{model.identity} {'int8' if has_eight_bits else 'float32'}", model.cache_dtype)

    with _parallel_map(has_eight_bits) as each:
        while chunk:
            keys = list(map(key_of, chunk))
            known = cache.get(keys)
            missing = {key: sample for key, sample in zip(keys, chunk, strict=True) if key not in known}
            waiting = sorted(missing, key=lambda key: len(missing[key])) if has_texts else list(missing)
            batches = (waiting[start : start + batch_size] for start in range(0, len(waiting), batch_size))
            arrays = chain.from_iterable(each(encode, ([missing[key] for key in batch] for batch in batches)))
            new = dict(zip(waiting, arrays, strict=True))
            cache.put(new)
            yield from map((known | new).__getitem__, keys)
            advance(len(chunk))
            chunk = list(islice(remaining, chunk_size))


def encode_all(
    encoder: str | os.PathLike[str] | Encoder,
    samples: Iterable[Any],
    device: torch.device,
    advance: Advance,
    eight_bits: bool = False,
) -> np.ndarray:
    """Return one float32 vector for each sample, shape (n_samples, width).

    Args:
        encoder: A model's name on the Hugging Face hub, its folder, or a function from a list of samples to vectors.
        samples: At least one text, PIL image or :class:`Sound`, all of one kind.
        device: Where a Hugging Face model runs.
        advance: Is called with the number of samples that have just been finished.
        eight_bits: Whether a Hugging Face model on the CPU may use eight-bit linear layers.
    """
    remaining = iter(samples)
    first = next(remaining)
    kind = TextEncoder if isinstance(first, str) else SoundEncoder if isinstance(first, Sound) else PictureEncoder
    model = encoder if callable(encoder) else kind(os.fspath(encoder), device)
    vectors = encode_in_batches(model, partial(_vectors, model), chain([first], remaining), advance, eight_bits)
    return stacked(vector[None] for vector in vectors)


def encode_words(
    name: str, sentences: Sequence[list[str]], device: torch.device, advance: Advance, eight_bits: bool = False
) -> list[np.ndarray]:
    """Return an array of the shape (n_words, width) for each sentence. The other arguments are ``encode_all``'s."""
    model = WordEncoder(name, device)
    rows = [row for row, words in enumerate(sentences) if words]
    arrays = encode_in_batches(model, model.word_vectors, (sentences[row] for row in rows), advance, eight_bits)
    vectors = [np.zeros((0, 0), dtype=np.float32)] * len(sentences)
    for row, array in zip(rows, arrays, strict=True):
        vectors[row] = array.reshape(len(sentences[row]), -1)
    return vectors
