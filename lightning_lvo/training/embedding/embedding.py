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
from lightning_lvo.training.data.items import locate
from lightning_lvo.training.data.label_places import as_key, sample_rows
from lightning_lvo.training.data.loaders import Feed
from lightning_lvo.training.embedded import Embedded
from lightning_lvo.training.embedding import survey
from lightning_lvo.training.embedding.extraction import Audition, Way, named_layer
from lightning_lvo.training.embedding.opinions import opinions
from lightning_lvo.training.embedding.randomness import random_state, seeded_randomness
from lightning_lvo.training.embedding.reading import Collate, Reader, batch_size_of, require_same_samples
from lightning_lvo.training.embedding.sandbox import observing, sandboxed
from lightning_lvo.training.embedding.steps import Stage, Step
from lightning_lvo.training.embedding.taps import HOW_TO_EMBED, Tap, as_vectors
from lightning_lvo.training.embedding.tracing import Meeting
from lightning_lvo.training.ranks import Team

Embed = Callable[[Any, Any], Tensor]
# Enough items to tell a label from a length, and a sorted batch from one in order.
_REHEARSED_ITEMS = 32


class _TurnedRandomError(Exception):
    """The step has begun to augment since it was rehearsed."""


@dataclass(frozen=True)
class _UsersWay:
    """The user's ``embed`` function."""

    step: Step

    def run(self, stage: Stage, batch: Any, count: int) -> tuple[Tensor, Tensor | None]:
        return as_vectors(stage.run(self.step, batch), count), None


def _rehearsed_rows(feed: Feed, count: int) -> list[int]:
    """Half of them have a label for certain. The others may have none, since a step may treat such rows apart."""
    labeled = sample_rows(feed.rows[feed.labels.samples.given[feed.rows] >= 0], (count + 1) // 2)
    return labeled + sample_rows(np.setdiff1d(feed.rows, labeled), count - len(labeled))


class Embedder:
    """Embeds rows with the trainer's module, through the same preparations as a training batch.

    Attributes:
        description: The layer and the label that were chosen, in words.
    """

    def __init__(
        self, stage: Stage, feed: Feed, embed: str | Embed | None, batch_size: int | None, collate: Collate | None
    ) -> None:
        self.stage = stage
        self.embed = embed
        self.layer = named_layer(stage.module, embed) if isinstance(embed, str) else None
        with seeded_randomness(0):
            self.reader = Reader(feed, batch_size or batch_size_of(feed.loader, stage.module.device), collate)
        self.way: Way | _UsersWay | None = None
        self.description = ""
        self._must_stay_steady = False

    def _shielded(self) -> AbstractContextManager[None]:
        """What the user's own ``embed`` function does to the module is the user's wish."""
        return observing(self.stage.trainer) if callable(self.embed) else sandboxed(self.stage.trainer)

    def rehearse(self) -> int:
        """Find the way, on a few items, so that what cannot work fails now. Returns the width."""
        feed = self.reader.feed
        rows = _rehearsed_rows(feed, min(_REHEARSED_ITEMS, self.reader.batch_size))
        with self._shielded():
            audition = Audition(self.stage, self.reader.items(rows), self.reader.collate, feed.source.label_key)
            require_same_samples(audition.items, audition.batch(), feed.source.label_key)
            if callable(self.embed):
                self.way, vectors = self._users_way(audition, self.embed)
                origin = "with your `embed` function"
            else:
                labels = feed.labels.decoded(feed.labels.samples.given[rows]).tolist()
                trial = audition.choose(self._find_head(audition, labels), self.layer)
                self.way = trial.way
                vectors = trial.vectors
                self._must_stay_steady = not (trial.is_random or self.stage.is_sharded)
                head = trial.way.head
                layer = f"input of {head.name!r}" if head and self.layer is None else f"output of {self.embed!r}"
                origin = f"the {layer} in {trial.way.step.name}"
            self.description = f"embedding {origin}; {self._label_in_words()}"
        if not self.reader.is_steady:
            self.description += "; the dataset augments, which `embed_from` would avoid"
        return vectors.shape[1]

    def _label_in_words(self) -> str:
        feed = self.reader.feed
        place = locate(feed.source.originals(feed.rows[:1].tolist())[0], feed.source.label_key)
        return f"the label is item[{as_key(place)!r}]" if place and feed.source.has_own_labels else "labels as passed"

    def _users_way(self, audition: Audition, embed: Embed) -> tuple[_UsersWay, Tensor]:
        def attempt(combined: bool) -> tuple[_UsersWay, Tensor]:
            way = _UsersWay(Step("embed", partial(embed, self.stage.module), combined))
            return way, way.run(self.stage, audition.batch(), len(audition.items))[0]

        if self.stage.loaders.is_single:
            return attempt(False)
        with suppress(Exception):  # The function or a transfer hook may expect the batch of all the loaders.
            return attempt(False)
        return attempt(True)

    def _find_head(self, audition: Audition, labels: list[Any]) -> Tap | None:
        source = self.reader.feed.source
        classes = source.labels.classes
        widths = {len(classes), *([1] if len(classes) == 2 else [])}
        widths |= {int(classes[-1]) + 1} if classes.dtype.kind in "iu" else set()

        def is_enough(meeting: Meeting) -> bool:
            is_the_loss = meeting.is_loss and survey.fit_of(meeting, labels) >= survey.RENAMED
            return is_the_loss and survey.has_one_head(self.stage.module, meeting.width)

        errors = []
        for step in (self.stage.training_step(), *audition.steps()):
            try:
                trace = survey.trace_step(self.stage, step, audition.batch(), is_enough)
            except Exception as error:  # The user's code may raise anything at input that it does not expect.
                errors.append(error)
                continue
            if source.remake is not None and survey.uses_other_labels(trace, labels):
                raise ValueError(
                    f"The loss uses other labels than LVOCallback would judge ({self._label_in_words()}). Say where "
                    "they are with `label_key`, or pass them as `LVODataset(dataset, labels)`."
                )
            head = survey.classifier_in(trace, labels, widths)
            if head is not None:
                return head
        if self.layer is not None:
            return None
        cause = f" ({errors[0]!r})" if errors else ""
        raise ValueError(
            f"LVOCallback found no linear layer or convolution that classifies{cause}. Name a layer to embed from, "
            f"with `embed='...'`. Or: {HOW_TO_EMBED}"
        ) from next(iter(errors), None)

    def __call__(self, rows: np.ndarray, reader: Reader | None = None) -> Embedded:
        """``rows``, by default of the training set. All ranks share the work, and rank 0 gets all of it."""
        team = Team(self.stage.trainer)
        mine = team.together(lambda: self._share_of(rows, reader or self.reader))
        return Embedded(rows, team.collect(mine.vectors), team.collect(mine.opinions))

    def _share_of(self, rows: np.ndarray, reader: Reader) -> Embedded:
        """This rank's share, on the module's GPU if that has room."""
        if self.way is None:
            self.rehearse()
        with suppress(_TurnedRandomError):
            return self._embed(rows, reader)
        self.rehearse()
        self._must_stay_steady = False
        return self._embed(rows, reader)

    def _run(self, batch: Any, count: int) -> tuple[Tensor, Tensor | None]:
        assert self.way is not None
        before = random_state(self.stage.module.device)
        result = self.way.run(self.stage, batch, count)
        if self._must_stay_steady and random_state(self.stage.module.device) != before:
            raise _TurnedRandomError
        return result

    def _embed(self, rows: np.ndarray, reader: Reader) -> Embedded:
        team = Team(self.stage.trainer)
        share = team.share(rows)
        size = reader.batch_size
        batches = [share[start : start + size].tolist() for start in range(0, len(share), size)]
        # Where a forward pass is a collective, every rank must run as many as the first, which has the most rows.
        most_batches = math.ceil(math.ceil(len(rows) / team.size) / size)
        batches += [rows[:2].tolist()] * (most_batches - len(batches))

        labels = reader.feed.labels
        vectors = torch.zeros(0, 0)
        said = torch.empty(len(share), 2, dtype=torch.float32, device="cpu")
        done = 0
        with progress("embedding", len(batches)) as advance, self._shielded():
            reader.refresh()
            for batch, batch_rows in zip(reader.batches(batches), batches, strict=True):
                advance(1)
                part, logits = self._run(batch, len(batch_rows))
                if not done:
                    vectors = allocate((len(share), part.shape[1]), part.device)
                if done < len(share):
                    span = slice(done, done + len(part))
                    vectors[span] = part
                    said[span] = opinions(logits, labels.classes, labels.samples.corrected[batch_rows])
                    done = span.stop
        return Embedded(share, vectors, said)
