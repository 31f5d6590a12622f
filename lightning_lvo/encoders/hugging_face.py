"""Loads a model from the Hugging Face hub or from a folder, together with its own preprocessing."""

import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

# Longer texts are cut here, or at the model's own limit.
_MAX_TOKENS = 512


def _transformers() -> Any:
    try:
        import transformers
    except ImportError:
        raise ImportError('`encoder` needs transformers: run `pip install "lightning-lvo[encoders]"`.') from None
    return transformers


def _announce_download(name: str) -> None:
    from huggingface_hub import try_to_load_from_cache

    if not Path(name).is_dir() and not isinstance(try_to_load_from_cache(name, "config.json"), str):
        print(f"LVO: downloading {name} from the Hugging Face hub", file=sys.stderr)


def _files_of(name: str) -> str:
    """Return text that changes whenever the model's files do. A hub model's folder is named after its commit."""
    from huggingface_hub import try_to_load_from_cache

    folder = Path(name) if Path(name).is_dir() else Path(str(try_to_load_from_cache(name, "config.json"))).parent
    files = sorted(path for path in folder.iterdir() if path.is_file())
    return ascii(
        [str(folder.resolve()), *((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files)]
    )


class HuggingFaceEncoder:
    """Encodes texts by the mean over their tokens, and pictures by the first token and the mean over all.

    Attributes:
        identity: Changes whenever the vectors may, so that it can key a cache.
    """

    def __init__(self, name: str, for_texts: bool, device: torch.device) -> None:
        transformers = _transformers()
        kind = "texts" if for_texts else "pictures"
        try:
            _announce_download(name)
            preprocessor = transformers.AutoTokenizer if for_texts else transformers.AutoImageProcessor
            self.preprocess = preprocessor.from_pretrained(name)
            model = transformers.AutoModel.from_pretrained(name)
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(
                f"Cannot load encoder={name!r} as a model for {kind}. Give the name of such a model on the Hugging "
                f"Face hub, or its folder. ({cause})"
            ) from error
        model = getattr(model, "text_model" if for_texts else "vision_model", model)  # CLIP has one for each.
        if getattr(model.config, "is_encoder_decoder", False):
            model = model.get_encoder()
        self.model = model.to(device=device, dtype=torch.float32).eval()
        self.device = device
        self.for_texts = for_texts
        self.identity = f"{kind} {_files_of(name)}"
        if for_texts and self.preprocess.pad_token is None:
            self.preprocess.pad_token = self.preprocess.eos_token

    def __call__(self, samples: list[Any]) -> Tensor:
        """Return one vector for each sample, shape (n_samples, width)."""
        return self._texts(samples) if self.for_texts else self._pictures(samples)

    @property
    def max_tokens(self) -> int:
        """The number of tokens at which a text is cut."""
        positions = getattr(self.model.config, "max_position_embeddings", _MAX_TOKENS)
        return int(min(_MAX_TOKENS, positions, self.preprocess.model_max_length))

    def states(self, inputs: Any) -> Tensor:
        """Return the last hidden states of tokenized texts, shape (n_texts, n_tokens, width)."""
        ids, mask = inputs["input_ids"].to(self.device), inputs["attention_mask"].to(self.device)
        states: Tensor = self.model(input_ids=ids, attention_mask=mask).last_hidden_state
        return states

    def _texts(self, texts: list[str]) -> Tensor:
        inputs = self.preprocess(texts, padding=True, truncation=True, max_length=self.max_tokens, return_tensors="pt")
        states, mask = self.states(inputs), inputs["attention_mask"].to(self.device)
        mean: Tensor = (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)
        return mean

    def _pictures(self, pictures: list[Any]) -> Tensor:
        inputs = self.preprocess([picture.convert("RGB") for picture in pictures], return_tensors="pt")
        # The model's pooler is not used, because a classifier's checkpoint lacks its weights.
        states: Tensor = self.model(pixel_values=inputs["pixel_values"].to(self.device)).last_hidden_state
        return states.mean((2, 3)) if states.ndim == 4 else torch.cat([states[:, 0], states.mean(1)], 1)
