"""The embedding pass: the user's own step, run over some rows up to the classifier."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.memory import allocate
from lightning_lvo.filtering.progress import progress
from lightning_lvo.training.data.embeddings import Embeddings
from lightning_lvo.training.data.items import locate
from lightning_lvo.training.data.label_places import as_key, sample_rows
from lightning_lvo.training.data.randomness import random_state, seeded_randomness
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding import loss_analysis
from lightning_lvo.training.embedding.extraction import ExtractorSearch, FeatureExtractor, named_layer
from lightning_lvo.training.embedding.hooks import HOW_TO_EMBED, FeatureHook, as_vectors
from lightning_lvo.training.embedding.reading import Collate, Reader, batch_size_of, require_same_samples
from lightning_lvo.training.embedding.sandbox import observing, sandboxed
from lightning_lvo.training.embedding.steps import Step, StepRunner
from lightning_lvo.training.embedding.tracing import LossCall

Embed = Callable[[Any, Any], Tensor]
# Enough items to tell a label from a length, and a sorted batch from one in order.
_DRY_RUN_ITEMS = 32


class _BecameRandomError(Exception):
    """The step has begun to augment since it was tried."""


@dataclass(frozen=True)
class _UserExtractor:
    """The user's ``embed`` function."""

    step: Step

    def run(self, runner: StepRunner, batch: Any, count: int) -> Tensor:
        return as_vectors(runner.run(self.step, batch), count)


def _dry_run_rows(data: TrainData, count: int) -> list[int]:
    """Half of them have a label for certain. The others may have none, since a step may treat such rows apart."""
    labeled = sample_rows(data.rows[data.labels.samples.given[data.rows] >= 0], (count + 1) // 2)
    return labeled + sample_rows(np.setdiff1d(data.rows, labeled), count - len(labeled))


class Embedder:
    """Embeds rows with the trainer's module, through the same preparations as a training batch.

    Attributes:
        description: The layer and the label that were chosen, in words.
    """

    def __init__(
        self,
        runner: StepRunner,
        data: TrainData,
        embed: str | Embed | None,
        batch_size: int | None,
        collate: Collate | None,
    ) -> None:
        self.runner = runner
        self.embed = embed
        self.layer = named_layer(runner.module, embed) if isinstance(embed, str) else None
        with seeded_randomness(0):
            self.reader = Reader(data, batch_size or batch_size_of(data.loader, runner.module.device), collate)
        self.extractor: FeatureExtractor | _UserExtractor | None = None
        self.description = ""
        self._must_stay_deterministic = False

    def _isolated(self) -> AbstractContextManager[None]:
        """What the user's own ``embed`` function does to the module is the user's wish."""
        return observing(self.runner.trainer) if callable(self.embed) else sandboxed(self.runner.trainer)

    def dry_run(self) -> int:
        """Find the extractor, on a few items, so that what cannot work fails now. Returns the width."""
        data = self.reader.data
        rows = _dry_run_rows(data, min(_DRY_RUN_ITEMS, self.reader.batch_size))
        with self._isolated():
            search = ExtractorSearch(self.runner, self.reader.items(rows), self.reader.collate, data.fetcher.label_key)
            require_same_samples(search.items, search.batch(), data.fetcher.label_key)
            if callable(self.embed):
                self.extractor, vectors = self._user_extractor(search, self.embed)
                origin = "with your `embed` function"
            else:
                labels = data.labels.decoded(data.labels.samples.given[rows]).tolist()
                trial = search.choose(self._find_head(search, labels), self.layer)
                self.extractor = trial.extractor
                vectors = trial.vectors
                self._must_stay_deterministic = not (trial.is_random or self.runner.is_sharded)
                head = trial.extractor.head
                layer = f"input of {head.name!r}" if head and self.layer is None else f"output of {self.embed!r}"
                origin = f"the {layer} in {trial.extractor.step.name}"
            self.description = f"embedding {origin}; {self._label_in_words()}"
        if not self.reader.is_deterministic:
            self.description += "; the dataset augments, which `embed_from` would avoid"
        return vectors.shape[1]

    def _label_in_words(self) -> str:
        data = self.reader.data
        place = locate(data.fetcher.originals(data.rows[:1].tolist())[0], data.fetcher.label_key)
        return f"the label is item[{as_key(place)!r}]" if place and data.fetcher.has_own_labels else "labels as passed"

    def _user_extractor(self, search: ExtractorSearch, embed: Embed) -> tuple[_UserExtractor, Tensor]:
        def attempt(combined: bool) -> tuple[_UserExtractor, Tensor]:
            extractor = _UserExtractor(Step("embed", partial(embed, self.runner.module), combined))
            return extractor, extractor.run(self.runner, search.batch(), len(search.items))

        if self.runner.loaders.is_single:
            return attempt(False)
        with suppress(Exception):  # The function or a transfer hook may expect the batch of all the loaders.
            return attempt(False)
        return attempt(True)

    def _find_head(self, search: ExtractorSearch, labels: list[Any]) -> FeatureHook | None:
        fetcher = self.reader.data.fetcher
        widths = fetcher.labels.task.output_widths(fetcher.labels.classes)

        def is_enough(loss_call: LossCall) -> bool:
            is_the_loss = loss_call.is_loss and loss_analysis.fit_of(loss_call, labels) >= loss_analysis.RENAMED
            return is_the_loss and loss_analysis.has_one_head(self.runner.module, loss_call.width)

        errors = []
        for step in (self.runner.training_step(), *search.steps()):
            try:
                trace = loss_analysis.trace_step(self.runner, step, search.batch(), is_enough)
            except Exception as error:  # The user's code may raise anything at input that it does not expect.
                errors.append(error)
                continue
            if fetcher.arguments is not None and loss_analysis.uses_other_labels(trace, labels):
                raise ValueError(
                    f"The loss uses other labels than LVOCallback would judge ({self._label_in_words()}). Say where "
                    "they are with `label_key`, or pass them as `LVODataset(dataset, labels)`."
                )
            head = loss_analysis.classifier_in(trace, labels, widths)
            if head is not None:
                return head
        if self.layer is not None:
            return None
        cause = f" ({errors[0]!r})" if errors else ""
        raise ValueError(
            f"LVOCallback found no linear layer or convolution that classifies{cause}. Name a layer to embed from, "
            f"with `embed='...'`. Or: {HOW_TO_EMBED}"
        ) from next(iter(errors), None)

    def __call__(self, rows: np.ndarray, reader: Reader | None = None) -> Embeddings:
        """``rows``, by default of the training set. All ranks share the work, and rank 0 gets all of it."""
        ranks = Collectives(self.runner.trainer)
        mine = ranks.run_on_all(lambda: self._share_of(rows, reader or self.reader))
        return Embeddings(rows, ranks.gather(mine.vectors))

    def _share_of(self, rows: np.ndarray, reader: Reader) -> Embeddings:
        """This rank's share, on the module's GPU if that has room."""
        if self.extractor is None:
            self.dry_run()
        with suppress(_BecameRandomError):
            return self._embed(rows, reader)
        self.dry_run()
        self._must_stay_deterministic = False
        return self._embed(rows, reader)

    def _run(self, batch: Any, count: int) -> Tensor:
        assert self.extractor is not None
        before = random_state(self.runner.module.device)
        result = self.extractor.run(self.runner, batch, count)
        if self._must_stay_deterministic and random_state(self.runner.module.device) != before:
            raise _BecameRandomError
        return result

    def _embed(self, rows: np.ndarray, reader: Reader) -> Embeddings:
        ranks = Collectives(self.runner.trainer)
        share = ranks.share(rows)
        size = reader.batch_size
        batches = [share[start : start + size].tolist() for start in range(0, len(share), size)]
        # Where a forward pass is a collective, every rank must run as many as the first, which has the most rows.
        most_batches = math.ceil(math.ceil(len(rows) / ranks.size) / size)
        batches += [rows[:2].tolist()] * (most_batches - len(batches))

        vectors = torch.zeros(0, 0)
        done = 0
        with progress("embedding", len(batches)) as advance, self._isolated():
            reader.refresh()
            for batch, batch_rows in zip(reader.batches(batches), batches, strict=True):
                advance(1)
                part = self._run(batch, len(batch_rows))
                if not done:
                    vectors = allocate((len(share), part.shape[1]), part.device)
                if done < len(share):
                    span = slice(done, done + len(part))
                    vectors[span] = part
                    done = span.stop
        return Embeddings(share, vectors)
