"""Loads a model from the Hugging Face hub or from a folder, and refuses one that would give wrong vectors."""

import hashlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

# Raise this whenever the same model and sample give another vector, so that the cache's old vectors are not used.
_RECIPE = 2
# Checkpoints often lack the weights with these words in their names, and no vector depends on them.
_UNUSED_WEIGHTS = ("pooler", "mask_token", "masked_spec_embed")


class EncoderError(ValueError):
    """A model cannot be loaded, or cannot encode this kind of sample."""


def _transformers() -> Any:
    try:
        import transformers
    except ImportError:
        raise ImportError('`encoder` needs transformers: run `pip install "lightning-lvo[encoders]"`.') from None
    return transformers


@contextmanager
def _quietly(transformers: Any) -> Iterator[None]:
    """Hide the table of missing and unexpected weights that transformers prints. They are checked here instead."""
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers.logging.set_verbosity(verbosity)


def _announce_download(name: str) -> None:
    from huggingface_hub import try_to_load_from_cache

    if not Path(name).is_dir() and not isinstance(try_to_load_from_cache(name, "config.json"), str):
        print(f"LVO: downloading {name} from the Hugging Face hub", file=sys.stderr)


def _version_of(name: str, model: Any) -> str:
    """Return text that names the model, and that changes with its weights, its commit or its folder's files."""
    weights = hashlib.sha256()
    for parameter in model.parameters():
        weights.update(parameter.detach().flatten()[:16].float().numpy().tobytes())
    folder = Path(name)
    files = sorted(path for path in folder.iterdir() if path.is_file()) if folder.is_dir() else []
    stamps = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return ascii([stamps or name, getattr(model.config, "_commit_hash", None), weights.hexdigest()])


class HuggingFaceEncoder(ABC):
    """Encodes one kind of sample with a pretrained model and that model's own preprocessing.

    Args:
        name: The model's name on the Hugging Face hub, or its folder.
        device: Where the model runs.

    Attributes:
        identity: Text that changes whenever the vectors may, so that it can key a cache.
    """

    #: What the samples are called in messages.
    kind: ClassVar[str]
    #: The class of transformers that loads the preprocessing.
    preprocessor_class: ClassVar[str]
    #: The attribute that holds the part for this kind in a model for several kinds, such as CLIP.
    tower: ClassVar[str]
    #: A CPU is fastest when a batch's activations fit in its cache.
    cpu_batch_size: ClassVar[int]
    #: The type in which the cache keeps the vectors.
    cache_dtype: ClassVar[str] = "<f4"

    def __init__(self, name: str, device: torch.device) -> None:
        transformers = _transformers()
        self.name = name
        self.device = device
        with self.refusing(), _quietly(transformers):
            _announce_download(name)
            self.preprocess = getattr(transformers, self.preprocessor_class).from_pretrained(name)
            loaded = transformers.AutoModel.from_pretrained(name, output_loading_info=True)
            whole, loading = loaded if isinstance(loaded, tuple) else (loaded, {})
            self.model = cast(Any, getattr(whole, self.tower, whole))
            # A T5 that was saved without its decoder does not say so, yet AutoModel builds one.
            if getattr(self.model.config, "is_encoder_decoder", False) or self.model.config.model_type.endswith("t5"):
                self.model = self.model.get_encoder()
            self._require_weights(whole, set(loading.get("missing_keys", ())))
            self.identity = f"{self.kind} {_RECIPE} {_version_of(name, whole)}"
            self._prepare()
        self.model.to(device=device, dtype=torch.float32).eval()

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Turn whatever a model that does not fit raises into one line that names it."""
        try:
            yield
        except (torch.OutOfMemoryError, MemoryError, EncoderError):
            raise
        except Exception as error:  # Each of the hundreds of architectures fails in its own way.
            cause = str(error).strip().partition("\n")[0]
            raise EncoderError(
                f"Cannot load encoder={self.name!r} as a model for {self.kind}. Give the name of such a model on the "
                f"Hugging Face hub, or its folder. ({cause})"
            ) from error

    def _require_weights(self, whole: Any, missing: set[str]) -> None:
        """Refuse a checkpoint that lacks weights of the part in use, since transformers fills them in at random."""
        in_use = set(map(id, self.model.parameters()))
        for key, parameter in whole.named_parameters():
            if key in missing and id(parameter) in in_use and not any(word in key for word in _UNUSED_WEIGHTS):
                raise ValueError(f"its files lack the weights {key!r}, so its vectors would be random")

    @abstractmethod
    def _prepare(self) -> None:
        """Check and adjust the model and its preprocessing after loading. A ValueError says why they do not fit."""

    @abstractmethod
    def _encode(self, samples: list[Any]) -> Tensor:
        """Return one vector for each sample."""

    def __call__(self, samples: list[Any]) -> Tensor:
        """Return one vector for each sample, shape (n_samples, width)."""
        with self.refusing():
            return self._encode(samples)
