"""Runs the embedding pass: the user's own step goes over some rows, and stops at the classifier."""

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
from lightning_lvo.training.data.samples.items import locate, part_at
from lightning_lvo.training.data.samples.label_places import as_key, present, sample_rows
from lightning_lvo.training.data.samples.randomness import random_state, seeded_randomness
from lightning_lvo.training.data.train_data import Embeddings, TrainData
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding.batching import Collate, require_rows_in_order
from lightning_lvo.training.embedding.extraction import ExtractorSearch, FeatureExtractor, named_layer
from lightning_lvo.training.embedding.hooks import HOW_TO_EMBED, FeatureHook, as_vectors, detector_in, first_part
from lightning_lvo.training.embedding.isolation.sandbox import observing
from lightning_lvo.training.embedding.loss import analysis as loss_analysis
from lightning_lvo.training.embedding.loss.probe import LossProbe
from lightning_lvo.training.embedding.loss.refusals import require_label
from lightning_lvo.training.embedding.loss.tracing import LossCall
from lightning_lvo.training.embedding.reading import Reader, batch_size_of, fixed_batch_size, training_batch_size
from lightning_lvo.training.embedding.steps import Step, StepRunner

_Result = TypeVar("_Result")
EmbedFunction = Callable[[Any, Any], Tensor]
# This many items are enough to tell a label from a length, and a sorted batch from one in order.
_DRY_RUN_ITEMS = 32
# A finer feature map is averaged down to this many cells on a side, which is finer than a region's outline.
_MAX_MAP_SIDE = 64


class _BecameRandomError(Exception):
    """The step has begun to augment since it was tried."""


@dataclass(frozen=True)
class _UserExtractor:
    """The user's ``embed`` function."""

    step: Step

    def run(self, runner: StepRunner, batch: Any, count: int) -> Tensor:
        return as_vectors(runner.run(self.step, batch), count)

    def states(self, runner: StepRunner, batch: Any) -> Any:
        return runner.run(self.step, batch)


@dataclass
class _EmbeddedBatch:
    """A collated ``batch`` of ``count`` samples that begins with ``rows``. See ``tasks.base.EmbeddedBatch``."""

    embedder: "Embedder"
    data: TrainData
    batch: Any
    rows: list[int]
    count: int

    def labels(self) -> list[Any]:
        samples, judged = self.data.labels.samples, self.data.labels.to_judge
        return [samples.classes[samples.given[row]] if judged[row] >= 0 else None for row in self.rows]

    def collated_labels(self) -> Any:
        place = locate(self.batch, self.data.fetcher.label_key) or locate(self.batch, None)
        return None if place is None else part_at(self.batch, place)

    def pooled(self) -> Tensor:
        return self.embedder.extractor.run(self.embedder.runner, self.batch, self.count)[: len(self.rows)]

    def states(self) -> Any:
        # A step may take the labels out of the batch that it gets.
        return first_part(self.embedder.extractor.states(self.embedder.runner, copy.copy(self.batch)))

    def pooled_in_maps(self, pool: Callable[[Any, Tensor], Tensor]) -> Tensor:
        maps = self.states()
        if not isinstance(maps, Tensor) or maps.ndim != 4 or len(maps) < len(self.rows):
            raise ValueError(
                "For boxes and masks, the embedding must be a feature map for each picture. As `embed=`, name a layer "
                "or pass a function of the module and the batch that gives (batch, channels, height, width)."
            )
        maps = maps.detach().float() if self.embedder.embed else maps.detach().float().movedim(-1, 1)
        if max(maps.shape[2:]) > _MAX_MAP_SIDE:
            maps = torch.nn.functional.interpolate(
                maps, [min(side, _MAX_MAP_SIDE) for side in maps.shape[2:]], mode="area"
            )
        pairs = zip(self.labels(), maps.movedim(1, -1), strict=False)
        return torch.cat([maps.new_zeros(0, maps.shape[1]), *(pool(label, one) for label, one in pairs if label)])


def _dry_run_rows(data: TrainData, count: int) -> list[int]:
    """Return ``count`` rows, at least half of them labeled. A step may treat unlabeled rows differently."""
    labeled = sample_rows(data.rows[data.labels.samples.given[data.rows] >= 0], (count + 1) // 2)
    return labeled + sample_rows(np.setdiff1d(data.rows, labeled), count - len(labeled))


class Embedder:
    """Embeds rows with the trainer's module, through the same preparations as a training batch.

    Args:
        runner: Runs a step of the module.
        data: The training data.
        embed: The user's layer name or function. With None, the input of the classifier is taken.
        batch_size: The batch size of the pass, or None for the default.
        collate: The user's collate function for the pass, or None for the loader's.

    Attributes:
        extractor: What turns a batch into vectors. The dry run chooses it.
        description: The layer and the label that were chosen, in words. It is empty before the dry run.
        ignored: The ``ignore_index`` of each of the step's losses that has one, or None if the step was not followed.
    """

    extractor: FeatureExtractor | _UserExtractor

    def __init__(
        self,
        runner: StepRunner,
        data: TrainData,
        embed: str | EmbedFunction | None,
        batch_size: int | None,
        collate: Collate | None,
    ) -> None:
        self.runner = runner
        self.embed = embed
        self.layer = named_layer(runner.module, embed) if isinstance(embed, str) else None
        with seeded_randomness(0):
            size = batch_size or batch_size_of(data.loader, runner.module.device)
            self.reader = Reader(data, size, collate, is_size_fixed=fixed_batch_size(data.loader) is not None)
        self.description = ""
        self.ignored: set[int] | None = None
        self._must_stay_deterministic = False

    def _isolated(self) -> AbstractContextManager[None]:
        """Return the context for running the module. Changes made by the user's ``embed`` function are kept."""
        return observing(self.runner.trainer) if callable(self.embed) else self.runner.sandboxed()

    def dry_run(self) -> int:
        """Choose the extractor on a few items, and return the width of its vectors. What cannot work fails here."""
        checksums = self.runner.shard_checksums()
        width = self._with_smaller_batches(self.reader, self._dry_run)
        if not np.allclose(checksums, self.runner.shard_checksums(), rtol=1e-6, atol=0, equal_nan=True):
            raise RuntimeError(
                "The module's step changes its sharded weights, which LVOCallback cannot put back. Move that change "
                f"into a hook such as `on_train_batch_end`. Or: {HOW_TO_EMBED}"
            )
        return width

    def _with_smaller_batches(self, reader: Reader, work: Callable[[], _Result]) -> _Result:
        """Return the result of ``work``, and retry it with smaller batches if it fails.

        The batch is halved when memory runs out. After another error, the training batch size is tried.
        """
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
        positions = batcher.filled(batcher(items).kept)
        if not positions:
            raise ValueError(
                f"The collate_fn drops each of the {len(items)} samples that LVOCallback tried. Check the data."
            )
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
                labels = data.labels.task.class_targets(data.labels.samples.given[rows], data.labels.classes)
                trial = search.choose(self._find_head(search, labels), self.layer)
                self.extractor, vectors = trial.extractor, trial.vectors
                self._must_stay_deterministic = not (trial.is_random or self.runner.is_sharded)
                head = trial.extractor.head
                layer = f"input of {head.name!r}" if head and self.layer is None else f"output of {self.embed!r}"
                origin = f"the {layer} in {trial.extractor.step.name}"
            self.description = f"embedding {origin}; {self._label_in_words()}; task: {data.labels.task.in_words()}"
            data.labels.task.pick_vectors(_EmbeddedBatch(self, data, search.batch(), rows, len(rows)))
        self._require_label(items)
        if not self.reader.is_deterministic:
            warn(
                "The training set gives another sample each time that a row is read, and LVOCallback could not take "
                "that augmentation out, so right labels may be flagged. Give it the samples without augmentation: "
                "`LVODataset(dataset, embed_from=plain_dataset)`."
            )
        return vectors.shape[1]

    def _require_label(self, items: list[Any]) -> None:
        """Refuse a label that the user has not named, unless the loss compares the output with it."""
        data = self.reader.data
        place = locate(items[0], data.fetcher.label_key)
        is_guess = data.is_label_found or (data.fetcher.arguments is not None and data.outer_indices is None)
        is_guess &= not data.labels.task.is_in_pictures  # Those were found by what the loss does with them.
        if place and is_guess and not (self.runner.is_sharded and callable(self.embed)):
            require_label(LossProbe(self.runner, items, self.reader.collate), place, data.is_label_found)

    def _label_in_words(self) -> str:
        data = self.reader.data
        place = locate(present(data.fetcher.originals(data.rows[:4].tolist()))[0], data.fetcher.label_key)
        return f"the label is item[{as_key(place)!r}]" if place and data.fetcher.has_own_labels else "labels as passed"

    def _user_extractor(self, search: ExtractorSearch, embed: EmbedFunction) -> tuple[_UserExtractor, Tensor]:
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
        if fetcher.labels.task.is_in_pictures and (detector := detector_in(self.runner.module)):
            return detector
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
        """Embed ``rows`` on all ranks together, and return all the vectors on rank 0.

        ``reader`` reads the rows, by default from the training set. Broken items are left out.
        """
        ranks = Collectives(self.runner.trainer)
        mine = ranks.run_on_all(lambda: self.own_share(np.array_split(rows, ranks.size), reader))
        return Embeddings(np.concatenate(ranks.all_gather(mine.rows)), ranks.gather(mine.vectors))

    def own_share(self, shares: list[np.ndarray], reader: Reader | None = None) -> Embeddings:
        """Embed this rank's one of ``shares``, which has the rows of each rank. The result is on the GPU if it fits."""
        reader = reader or self.reader
        if not self.description:
            self.dry_run()
        embed = partial(self._with_smaller_batches, reader, partial(self._embed, shares, reader))
        with suppress(_BecameRandomError):
            return embed()
        self.dry_run()
        self._must_stay_deterministic = False
        return embed()

    def _run(self, data: TrainData, batch: Any, rows: list[int], count: int) -> Tensor:
        before = random_state(self.runner.module.device)
        vectors: Tensor = data.labels.task.pick_vectors(_EmbeddedBatch(self, data, batch, rows, count))
        if self._must_stay_deterministic and random_state(self.runner.module.device) != before:
            raise _BecameRandomError
        return vectors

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
