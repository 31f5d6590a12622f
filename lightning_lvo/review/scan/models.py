"""Chooses the pretrained model for each kind of sample, says which, and runs it."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from lightning_lvo.exceptions import warn
from lightning_lvo.review.scan.data import Request
from lightning_lvo.review.single_pass import Content

#: The model for each kind of sample.
DEFAULT_MODELS = {
    "pictures": "facebook/dinov2-small",
    "sounds": "openai/whisper-tiny",
    "texts": "sentence-transformers/all-MiniLM-L6-v2",
    "words": "google-bert/bert-base-cased",
}
#: These take the place of the default models for texts that are not English.
MULTILINGUAL_MODELS = {
    "texts": "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
    "words": "google-bert/bert-base-multilingual-cased",
}
# The language is told from this many texts. Short ones are joined into passages, since a few words fit many languages.
_TEXTS_TO_SEE, _PASSAGE_LENGTH = 300, 120
# An English model reads these: English, Scots, Nigerian Pidgin, and text in no language.
_ENGLISH = ("en", "sco", "pcm", "zxx")
# Passages of English tweets or titles are mistaken for another language less often than this.
_MAX_FOREIGN_SHARE = 0.15
_INSTALL = 'run `pip install --upgrade "lightning-lvo[encoders]"`'


def foreign_language(texts: Iterable[str]) -> str | None:
    """Return the code of the commonest other language, such as ``de``, unless nearly all the texts are English."""
    try:
        import py3langid
    except ImportError:
        warn(f"The texts are taken for English. To have their language checked, {_INSTALL}.")
        return None
    passages = [""]
    for text in texts:
        if len(passages[-1].encode(errors="replace")) >= _PASSAGE_LENGTH:
            passages.append("")
        passages[-1] += f" {text[: 5 * _PASSAGE_LENGTH]}"
    languages = [py3langid.classify(passage)[0] for passage in passages if passage.strip()]
    foreign = Counter(language for language in languages if language not in _ENGLISH)
    return str(foreign.most_common(1)[0][0]) if foreign.total() > _MAX_FOREIGN_SHARE * len(languages) else None


def _default_model(request: Request, kind: str, sample: Content, n_samples: int) -> str:
    if kind in MULTILINGUAL_MODELS:
        some = map(sample, range(0, n_samples, n_samples // _TEXTS_TO_SEE + 1))
        language = foreign_language(one if isinstance(one, str) else " ".join(one) for one in some)
        if language is not None:
            request.tell(f"the texts are not all English (many look like {language!r}), so the model is multilingual")
            return MULTILINGUAL_MODELS[kind]
    return DEFAULT_MODELS[kind]


def best_device() -> Any:
    """Return the GPU if there is one, and else the CPU."""
    import torch

    return torch.device("cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu")


def encode(request: Request, kind: str, sample: Content, n_samples: int, model: str | None) -> Any:
    """Return the vectors of all the samples: one array, or for ``words`` a list with an array for each sentence.

    Args:
        request: The command's arguments.
        kind: A key of ``DEFAULT_MODELS``.
        sample: Reads the sample with a given number.
        n_samples: How many there are.
        model: The model that the user has named for them, if any.
    """
    from lightning_lvo.encoders import eight_bits, encoding
    from lightning_lvo.filtering.runtime.progress import progress

    model = model or _default_model(request, kind, sample, n_samples)
    device = best_device()
    has_eight_bits = device.type == "cpu" and not request.full_precision
    request.tell(f"model for {kind}: {model}, on {device} (choose another with --encoder)")
    if has_eight_bits and not eight_bits.is_available():
        request.tell(f"for eight-bit layers, which are faster on a CPU, {_INSTALL}")
        has_eight_bits = False
    samples = map(sample, range(n_samples))
    with progress("encoding", n_samples) as advance:
        if kind == "words":
            return encoding.encode_words(model, list(samples), device, advance, has_eight_bits)
        return encoding.encode_all(model, samples, device, advance, has_eight_bits)
