"""Gives each word of a sentence its own vector, from a Hugging Face text model."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from lightning_lvo.encoders.cache import VectorCache
from lightning_lvo.encoders.encoding import through_cache
from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder

_BATCH_SIZE = 32


def _first_pieces(encoder: HuggingFaceEncoder, sentences: list[list[str]]) -> list[np.ndarray]:
    """Return the hidden state of each word's first token. A sentence beyond the model's limit is read in parts."""
    inputs = encoder.preprocess(
        sentences,
        is_split_into_words=True,
        padding=True,
        truncation=True,
        max_length=encoder.max_tokens,
        return_overflowing_tokens=True,
        return_tensors="pt",
    )
    with torch.no_grad():
        states = encoder.states(inputs).cpu().numpy()
    vectors = [np.zeros((len(words), states.shape[2]), dtype=np.float32) for words in sentences]
    for part, sentence in reversed(list(enumerate(inputs["overflow_to_sample_mapping"].tolist()))):
        for piece, word in reversed(list(enumerate(inputs.word_ids(part)))):
            if word is not None:
                vectors[sentence][word] = states[part, piece]
    return vectors


def encode_words(
    name: str, sentences: Sequence[list[str]], device: torch.device, advance: Callable[[int], object]
) -> list[np.ndarray]:
    """Return an array of the shape (n_words, width) for each sentence.

    Args:
        name: A text model's name on the Hugging Face hub, or its folder.
        sentences: The words of each sentence.
        device: Where the model runs.
        advance: Is called with the number of sentences that have just been finished.
    """
    encoder = HuggingFaceEncoder(name, True, device)
    if getattr(encoder.preprocess, "add_prefix_space", True) is False:
        encoder.preprocess = type(encoder.preprocess).from_pretrained(name, add_prefix_space=True)
    cache = VectorCache(f"words {encoder.identity}")
    order = sorted((row for row, words in enumerate(sentences) if words), key=lambda row: sum(map(len, sentences[row])))
    vectors = [np.zeros((0, 0), dtype=np.float32)] * len(sentences)
    for start in range(0, len(order), _BATCH_SIZE):
        rows = order[start : start + _BATCH_SIZE]
        found = through_cache(partial(_first_pieces, encoder), cache, [sentences[row] for row in rows])
        for row, states in zip(rows, found, strict=True):
            vectors[row] = states.reshape(len(sentences[row]), -1)
        advance(len(rows))
    return vectors
