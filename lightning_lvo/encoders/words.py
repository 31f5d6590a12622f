"""One vector for each word of a sentence, from a Hugging Face text model."""

import json
from collections.abc import Callable, Sequence

import numpy as np
import torch

from lightning_lvo.encoders.cache import VectorCache, key_of
from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder

_BATCH_SIZE = 32


def _first_pieces(encoder: HuggingFaceEncoder, sentences: list[list[str]]) -> list[np.ndarray]:
    """The state of each word's first piece. A sentence beyond the model's limit is read in parts."""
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
    """A (words, d) array for each sentence. ``advance`` gets the number of sentences as they are done."""
    encoder = HuggingFaceEncoder(name, True, device)
    if getattr(encoder.preprocess, "add_prefix_space", True) is False:
        encoder.preprocess = type(encoder.preprocess).from_pretrained(name, add_prefix_space=True)
    cache = VectorCache(f"words {encoder.identity}")
    keys = [key_of(json.dumps(words)) for words in sentences]
    order = sorted((row for row, words in enumerate(sentences) if words), key=lambda row: sum(map(len, sentences[row])))
    known: dict[bytes, np.ndarray] = {}
    for start in range(0, len(order), _BATCH_SIZE):
        rows = order[start : start + _BATCH_SIZE]
        known |= cache.get([keys[row] for row in rows])
        missing = {keys[row]: sentences[row] for row in rows if keys[row] not in known}
        if missing:
            new = dict(zip(missing, _first_pieces(encoder, list(missing.values())), strict=True))
            cache.put(new)
            known |= new
        advance(len(rows))
    return [
        known[key].reshape(len(words), -1) if words else np.zeros((0, 0), dtype=np.float32)
        for key, words in zip(keys, sentences, strict=True)
    ]
