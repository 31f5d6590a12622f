"""The data of the benchmarks on tags, numbers and tokens, with the entries that are wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_diabetes, load_digits
from sklearn.preprocessing import scale

from sources import arrays

#: The share of the rows, or of the tokens, that injected noise makes wrong.
RATE = 0.2
TOKEN_MODEL = "google-bert/bert-base-cased"


@dataclass(frozen=True)
class Labeled:
    """Features, given and reference labels, and which rows are wrong. For tokens, ``offsets`` part the sentences."""

    task: str
    x: np.ndarray
    given: np.ndarray
    truth: np.ndarray
    wrong: np.ndarray
    offsets: np.ndarray | None = None


def _chosen(n_rows: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(n_rows, round(RATE * n_rows), replace=False)


def _digit_pairs() -> dict[str, np.ndarray]:
    """One to three of scikit-learn's digits side by side, tagged with those that are there."""
    pixels, digits = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    picks = rng.integers(len(digits), size=(3000, 3))
    is_there = np.arange(3) < rng.integers(1, 4, (3000, 1))
    tags = (np.eye(10)[digits[picks]] * is_there[..., None]).any(1)
    return {"x": (pixels[picks] * is_there[..., None]).reshape(3000, -1), "y": tags}


def tags(source: str, noise: str, data_dir: Path, cache_dir: Path, seed: int) -> Labeled:
    """``noise`` is ``flip``, which turns one random tag of a row, ``swap``, or the name of an array."""
    data = _digit_pairs() if source == "digits" else arrays(source, data_dir)
    truth = data["y"].astype(np.int64)
    given = data.get(noise, truth).astype(np.int64)
    rng = np.random.default_rng(seed)
    for row in _chosen(len(truth), rng) if noise in ("flip", "swap") else ():
        if noise == "swap":
            given[row, rng.choice(np.flatnonzero(truth[row]))] = 0
        given[row, rng.choice(np.flatnonzero((truth[row] == 0) | (noise == "flip")))] ^= 1
    return Labeled("multilabel", data["x"].astype(np.float32), given, truth, (given != truth).any(1))


def numbers(source: str, noise: str, tolerance: float, data_dir: Path, cache_dir: Path, seed: int) -> Labeled:
    """``noise`` is ``shuffle``, or the name of an array, whose values are wrong beyond ``tolerance``."""
    if source == "diabetes":
        data = dict(zip("xy", load_diabetes(return_X_y=True), strict=True))
    elif source == "housing":
        from mlxtend.data import boston_housing_data

        data = dict(zip("xy", boston_housing_data(), strict=True))
    else:
        data = arrays(source, data_dir)
    truth = data["y"].astype(np.float64)
    given = data.get(noise, truth).astype(np.float64)
    if noise == "shuffle":
        rows = _chosen(len(truth), np.random.default_rng(seed))
        given[rows] = truth[np.roll(rows, 1)]
    x = data["x"].astype(np.float32)
    return Labeled(
        "regression", x if "text" in data else scale(x.astype(np.float64)), given, truth, abs(given - truth) > tolerance
    )


def _word_features(source: str, data: dict[str, np.ndarray], offsets: np.ndarray, cache_dir: Path) -> np.ndarray:
    path = cache_dir / f"{source}_words.npy"
    if not path.exists():
        from lightning_lvo.encoders.encoding import encode_words

        words = [word.decode() if isinstance(word, bytes) else word for word in data["tokens"].tolist()]
        sentences = [words[start:end] for start, end in zip(offsets, [*offsets[1:], len(words)], strict=True)]
        cache_dir.mkdir(parents=True, exist_ok=True)
        np.save(path, np.concatenate(encode_words(TOKEN_MODEL, sentences, torch.device("cpu"), lambda _: None)))
    return np.load(path)


def tokens(source: str, noise: str, data_dir: Path, cache_dir: Path, seed: int) -> Labeled:
    """``noise`` is ``uniform``, or the name of an array."""
    data = arrays(source, data_dir)
    truth = data["y"].astype(np.int64)
    offsets = data["offsets"][data["offsets"] < len(truth)]
    given = data.get(noise, truth).astype(np.int64)
    if noise == "uniform":
        rng = np.random.default_rng(seed)
        rows = _chosen(len(truth), rng)
        given[rows] = (truth[rows] + rng.integers(1, 9, len(rows))) % 9
    return Labeled("token", _word_features(source, data, offsets, cache_dir), given, truth, given != truth, offsets)


#: Each takes the data folder, the cache folder and a seed. The "held-out" ones played no part in choosing the models.
SETS: dict[str, Callable[[Path, Path, int], Labeled]] = {
    "relations-real": partial(tags, "multilabel_relations", "single"),
    "scene-flip": partial(tags, "scene", "flip"),
    "scene-swap": partial(tags, "scene", "swap"),
    "bibtex-flip": partial(tags, "bibtex", "flip"),
    "held-out-digit-tags-flip": partial(tags, "digits", "flip"),
    "relations-clean": partial(tags, "multilabel_relations", "y"),
    "scene-clean": partial(tags, "scene", "y"),
    "bibtex-clean": partial(tags, "bibtex", "y"),
    "air-shuffle": partial(numbers, "air_co", "shuffle", 0),
    "air-real": partial(numbers, "air_co", "sensor", 1),
    "politeness-real": partial(numbers, "politeness_wiki", "random", 5),
    "housing-shuffle": partial(numbers, "housing", "shuffle", 0),
    "held-out-diabetes-shuffle": partial(numbers, "diabetes", "shuffle", 0),
    "air-clean": partial(numbers, "air_co", "y", 0),
    "politeness-clean": partial(numbers, "politeness_wiki", "y", 0),
    "conll-real": partial(tokens, "ner_conllpp", "original"),
    "noisebench-crowd": partial(tokens, "ner_noisebench", "crowd"),
    "held-out-noisebench-distant": partial(tokens, "ner_noisebench", "distant"),
    "conll-clean": partial(tokens, "ner_conllpp", "y"),
}


def is_injected(name: str) -> bool:
    """Whether the seed changes the labels."""
    return name.endswith(("flip", "swap", "shuffle"))
