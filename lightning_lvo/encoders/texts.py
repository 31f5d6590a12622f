"""Encodes a text as the mean over its tokens, or each word of a sentence as its first token."""

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder
from lightning_lvo.exceptions import warn

# Longer texts are cut here, or at the model's own limit.
_MAX_TOKENS = 512


def _position_limit(model: Any) -> int:
    """Return how many tokens the model has positions for."""
    for name, layer in model.named_modules():
        if name.endswith("position_embeddings") and isinstance(layer, nn.Embedding) and layer.padding_idx is not None:
            return layer.num_embeddings - layer.padding_idx - 1  # RoBERTa counts positions from after the padding's.
    positions = getattr(model.config, "max_position_embeddings", None) or 0
    return positions if positions > 0 else _MAX_TOKENS  # XLNet gives -1 for no limit.


def _valid_unicode(text: str) -> str:
    """Replace half of a surrogate pair, which JSON can hold and tokenizers refuse."""
    return text.encode(errors="replace").decode()


class TextEncoder(HuggingFaceEncoder):
    """Encodes each text as the mean of its tokens' last hidden states."""

    kind = "texts"
    preprocessor_class = "AutoTokenizer"
    tower = "text_model"
    cpu_batch_size = 8

    def _prepare(self) -> None:
        tokenizer = self.preprocess
        # Without a tokenizer's files, transformers makes one that knows only its special tokens.
        if len(tokenizer) <= len(set(tokenizer.all_special_tokens)) + 1:
            raise ValueError("it has no tokenizer; save one beside it with `tokenizer.save_pretrained(folder)`")
        if tokenizer.pad_token is None:
            tokenizer.pad_token = tokenizer.eos_token or tokenizer.convert_ids_to_tokens(0)
        tokenizer.padding_side = "right"  # Padding on the left would move a text to other positions.
        self._max_tokens = int(min(_MAX_TOKENS, _position_limit(self.model), tokenizer.model_max_length))
        self._lock = threading.Lock()  # A fast tokenizer fails if two threads set its options at once.
        self._has_warned = False

    def _states(self, texts: list[Any], **options: bool) -> tuple[Tensor, Any]:
        """Return the last hidden states, shape (n_texts, n_tokens, width), and the tokenizer's output."""
        with self._lock:
            inputs = self.preprocess(
                texts,
                padding=True,
                truncation=True,
                max_length=self._max_tokens,
                return_attention_mask=True,
                return_tensors="pt",
                **options,
            )
        ids, mask = inputs["input_ids"].long(), inputs["attention_mask"].long()
        self._warn_of_unknown_words(ids[mask > 0])
        if not ids.shape[1]:  # Empty texts have no tokens at all in some tokenizers.
            ids = mask = inputs["attention_mask"] = ids.new_zeros(len(ids), 1)
        output = self.model(input_ids=ids.to(self.device), attention_mask=mask.to(self.device))
        return output.last_hidden_state, inputs

    def _warn_of_unknown_words(self, ids: Tensor) -> None:
        n_unknown = ids.tolist().count(self.preprocess.unk_token_id)
        if 2 * n_unknown > len(ids) >= 32 and not self._has_warned:
            self._has_warned = True
            warn(f"The encoder {self.name!r} does not know most words of some texts. Choose one for their language.")

    def _encode(self, samples: list[str]) -> Tensor:
        states, inputs = self._states(list(map(_valid_unicode, samples)))
        is_token = inputs["attention_mask"].to(self.device)[..., None] > 0
        mean: Tensor = torch.where(is_token, states, 0).sum(1) / is_token.sum(1).clamp(min=1)
        return mean


class WordEncoder(TextEncoder):
    """Encodes each word of a sentence as the last hidden state of its first token."""

    kind = "words"

    def _prepare(self) -> None:
        if getattr(self.preprocess, "add_prefix_space", True) is False:  # RoBERTa's and GPT-2's words start with one.
            self.preprocess = type(self.preprocess).from_pretrained(self.name, add_prefix_space=True)
        super()._prepare()

    def word_vectors(self, sentences: list[list[str]]) -> list[np.ndarray]:
        """Return an array of the shape (n_words, width) for each sentence. A long sentence is read in parts."""
        sentences = [list(map(_valid_unicode, words)) for words in sentences]
        with self.refusing(), torch.no_grad():
            states, inputs = self._states(sentences, is_split_into_words=True, return_overflowing_tokens=True)
            sentence_of_part = inputs["overflow_to_sample_mapping"].tolist()
        values = states.cpu().numpy()
        vectors = [np.zeros((len(words), values.shape[2]), dtype=np.float32) for words in sentences]
        for part, sentence in reversed(list(enumerate(sentence_of_part))):
            for token, word in reversed(list(enumerate(inputs.word_ids(part)))):
                if word is not None:
                    vectors[sentence][word] = values[part, token]
        return vectors
