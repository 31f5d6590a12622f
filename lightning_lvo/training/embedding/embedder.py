"""The embedding pass: the user's own step, run over some rows up to the classifier."""

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.runtime.memory import allocate, is_out_of_memory
from lightning_lvo.filtering.runtime.progress import progress
from lightning_lvo.tasks import EntryTask, Token
from lightning_lvo.training.data.embeddings import Embeddings
from lightning_lvo.training.data.samples.items import locate
from lightning_lvo.training.data.samples.label_places import as_key, present, sample_rows
from lightning_lvo.training.data.samples.randomness import random_state, seeded_randomness
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.embedding.batching import Collate, require_rows_in_order
from lightning_lvo.training.embedding.extraction import ExtractorSearch, FeatureExtractor, named_layer
from lightning_lvo.training.embedding.hooks import HOW_TO_EMBED, FeatureHook, as_vectors
from lightning_lvo.training.embedding.isolation.sandbox import observing
from lightning_lvo.training.embedding.loss import analysis as loss_analysis
from lightning_lvo.training.embedding.loss.tracing import LossCall
from lightning_lvo.training.embedding.reading import Reader, batch_size_of, fixed_batch_size, training_batch_size
from lightning_lvo.training.embedding.steps import Step, StepRunner
from lightning_lvo.training.embedding.tokens import tagged_tokens
from lightning_lvo.training.runs.distributed.collectives import Collectives

_Result = TypeVar("_Result")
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

    def token_states(self, runner: StepRunner, batch: Any) -> Any:
        return runner.run(self.step, batch)


def _dry_run_rows(data: TrainData, count: int) -> list[int]:
    """Half of them have a label for certain. The others may have none, since a step may treat such rows apart."""
    labeled = sample_rows(data.rows[data.labels.samples.given[data.rows] >= 0], (count + 1) // 2)
    return labeled + sample_rows(np.setdiff1d(data.rows, labeled), count - len(labeled))


class Embedder:
    """Embeds rows with the trainer's module, through the same preparations as a training batch.

    Attributes:
        description: The layer and the label that were chosen, in words.
        ignored: The ``ignore_index`` of each of the step's losses that has one; None if the step was not followed.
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
            size = batch_size or batch_size_of(data.loader, runner.module.device)
            self.reader = Reader(data, size, collate, is_size_fixed=fixed_batch_size(data.loader) is not None)
        self.extractor: FeatureExtractor | _UserExtractor | None = None
        self.description = ""
        self.ignored: set[int] | None = None
        self._must_stay_deterministic = False

    def _isolated(self) -> AbstractContextManager[None]:
        """What the user's own ``embed`` function does to the module is the user's wish."""
        return observing(self.runner.trainer) if callable(self.embed) else self.runner.sandboxed()

    def dry_run(self) -> int:
        """Find the extractor, on a few items, so that what cannot work fails now. Returns the width."""
        checksums = self.runner.shard_checksums()
        width = self._with_smaller_batches(self.reader, self._dry_run)
        if not np.allclose(checksums, self.runner.shard_checksums(), rtol=1e-6, atol=0, equal_nan=True):
            raise RuntimeError(
                "The module's step changes its sharded weights, which LVOCallback cannot put back. Move that change "
                f"into a hook such as `on_train_batch_end`. Or: {HOW_TO_EMBED}"
            )
        return width

    def _with_smaller_batches(self, reader: Reader, work: Callable[[], _Result]) -> _Result:
        """``work``, again with half the batch if memory runs out, or with the training batch after another error."""
        usual = training_batch_size(reader.data.loader)
        while True:
            try:
                return work()
            except (RuntimeError, ValueError, AssertionError, IndexError) as error:
                is_full = is_out_of_memory(error)
                is_usual = reader.batch_size <= usual and reader.is_size_fixed
                is_last = reader.batch_size == 1 if is_full else is_usual or reader.has_several_sizes
                if is_last or self.runner.is_sharded:  # Sharded ranks must stay in step.
                    raise
            if is_full:
                torch.cuda.empty_cache()
                reader.set_batch_size(reader.batch_size // 2, reader.is_size_fixed)
            else:
                reader.set_batch_size(min(usual, reader.batch_size), is_fixed=True)

    def _dry_run_items(self) -> tuple[list[int], list[Any]]:
        reader = self.reader
        count = reader.batch_size if reader.is_size_fixed else min(_DRY_RUN_ITEMS, reader.batch_size)
        rows = _dry_run_rows(reader.data, count)
        items = reader.items(rows)
        batcher = reader.batcher
        positions = batcher.filled(batcher.usable(items))
        return [rows[position] for position in positions], [items[position] for position in positions]

    def _dry_run(self) -> int:
        data = self.reader.data
        with self._isolated():
            rows, items = self._dry_run_items()
            require_rows_in_order(items, self.reader.collate, data.fetcher.label_key)
            search = ExtractorSearch(self.runner, items, self.reader.collate, data.fetcher.label_key)
            if callable(self.embed):
                self.extractor, vectors = self._user_extractor(search, self.embed)
                origin = "with your `embed` function"
            else:
                has_classes = not isinstance(data.labels.task, EntryTask)
                labels = data.labels.decoded(data.labels.samples.given[rows]).tolist() if has_classes else []
                trial = search.choose(self._find_head(search, labels), self.layer)
                self.extractor = trial.extractor
                vectors = trial.vectors
                self._must_stay_deterministic = not (trial.is_random or self.runner.is_sharded)
                head = trial.extractor.head
                layer = f"input of {head.name!r}" if head and self.layer is None else f"output of {self.embed!r}"
                origin = f"the {layer} in {trial.extractor.step.name}"
            self.description = f"embedding {origin}; {self._label_in_words()}; task: {data.labels.task.name}"
            if isinstance(data.labels.task, Token):
                self._vectors(data, search.batch(), rows, len(rows))
        if not self.reader.is_deterministic:
            warn(
                "The training set gives another sample each time that a row is read, and LVOCallback could not take "
                "that augmentation out, so right labels may be flagged. Give it the samples without augmentation: "
                "`LVODataset(dataset, embed_from=plain_dataset)`."
            )
        return vectors.shape[1]

    def _label_in_words(self) -> str:
        data = self.reader.data
        place = locate(present(data.fetcher.originals(data.rows[:4].tolist()))[0], data.fetcher.label_key)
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
                if is_out_of_memory(error):
                    raise
                errors.append(error)
                continue
            if self.ignored is None:
                self.ignored = {call.ignore_index for call in trace.loss_calls if call.ignore_index is not None}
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
        """``rows``, by default of the training set. All ranks share the work, and rank 0 gets all of it.

        Broken items are left out.
        """
        ranks = Collectives(self.runner.trainer)
        mine = ranks.run_on_all(lambda: self.own_share(np.array_split(rows, ranks.size), reader))
        return Embeddings(np.concatenate(ranks.all_gather(mine.rows)), ranks.gather(mine.vectors))

    def own_share(self, shares: list[np.ndarray], reader: Reader | None = None) -> Embeddings:
        """This rank's one of ``shares``, on the module's GPU if that has room."""
        reader = reader or self.reader
        if self.extractor is None:
            self.dry_run()
        embed = partial(self._with_smaller_batches, reader, partial(self._embed, shares, reader))
        with suppress(_BecameRandomError):
            return embed()
        self.dry_run()
        self._must_stay_deterministic = False
        return embed()

    def _vectors(self, data: TrainData, batch: Any, rows: list[int], count: int) -> Tensor:
        """Of the ``rows`` with which a batch of ``count`` begins."""
        assert self.extractor is not None
        if not isinstance(data.labels.task, Token):
            return self.extractor.run(self.runner, batch, count)[: len(rows)]
        samples = data.labels.samples
        labels = [samples.classes[samples.given[row]] if samples.corrected[row] >= 0 else () for row in rows]
        # A step may take the tags out of the batch that it gets.
        states = self.extractor.token_states(self.runner, copy.copy(batch))
        return tagged_tokens(states, batch, data.fetcher.label_key, labels, count)

    def _run(self, data: TrainData, batch: Any, rows: list[int], count: int) -> Tensor:
        before = random_state(self.runner.module.device)
        result = self._vectors(data, batch, rows, count)
        if self._must_stay_deterministic and random_state(self.runner.module.device) != before:
            raise _BecameRandomError
        return result

    def _embed(self, shares: list[np.ndarray], reader: Reader) -> Embeddings:
        share = shares[Collectives(self.runner.trainer).rank]
        size = reader.batch_size
        batches = [share[start : start + size].tolist() for start in range(0, len(share), size)]
        # Where a forward pass is a collective, every rank must run as many as the one with the most rows.
        most_batches = math.ceil(max(map(len, shares)) / size)
        batches += [max(shares, key=len)[:2].tolist()] * (most_batches - len(batches))

        n_own = math.ceil(len(share) / size)
        vectors = torch.zeros(0, 0)
        kept: list[int] = []
        n_filled = 0
        with progress("embedding", len(batches)) as advance, self._isolated():
            reader.refresh()
            for number, (batch, batch_rows) in enumerate(zip(reader.batches(batches), batches, strict=True)):
                advance(1)
                if not batch.size:
                    continue
                rows = [batch_rows[position] for position in batch.kept]
                part = self._run(reader.data, batch.collated, rows, batch.size)
                if not kept:
                    vectors = allocate((reader.data.n_vectors(share), part.shape[1]), part.device)
                if number < n_own:
                    vectors[n_filled : n_filled + len(part)] = part
                    n_filled += len(part)
                    kept += rows
        return Embeddings(np.array(kept, dtype=np.int64), vectors[:n_filled])
