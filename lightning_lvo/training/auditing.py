"""Audits the validation or test set once, after the fact. Whatever goes wrong costs one warning."""

import time
import warnings
from dataclasses import dataclass
from typing import Any, cast

from torch.utils.data import Subset

from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.search.neighbors import Runner
from lightning_lvo.training.data.handover import Loaders
from lightning_lvo.training.data.loaders import Feed, drawn_by_any_rank
from lightning_lvo.training.data.phases import EVALUATING
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.decisions.audit import audit_split
from lightning_lvo.training.decisions.passes import Judge
from lightning_lvo.training.embedding.embedding import Embedder
from lightning_lvo.training.embedding.randomness import preserved_randomness
from lightning_lvo.training.embedding.reading import Reader
from lightning_lvo.training.embedding.steps import Stage
from lightning_lvo.training.ranks import Team
from lightning_lvo.training.settings import Settings


@dataclass(frozen=True)
class Training:
    """What an audit needs of the fit before it. Only rank 0 has the ``judge``."""

    feed: Feed
    loaders: Loaders
    judge: Judge | None


def _feed_of(loaders: Loaders, indices: dict[int, Any], training: Feed) -> Feed:
    if not indices:
        raise ValueError("its loader does not ask a map-style dataset for indices")
    position = min(indices)
    loader = loaders.flat[position]
    source = training.source
    dataset = (
        Subset(loader.dataset, range(len(loader.dataset))) if isinstance(loader.dataset, LVODataset) else loader.dataset
    )
    if source.dataset is dataset:  # The training set itself, split by samplers.
        dataset = Subset(training.dataset, range(len(dataset)))
    unlabeled = None if -1 in source.labels.samples.classes else source.no_label
    return Feed(loader, LVODataset(dataset, label_key=source.label_key, unlabeled=unlabeled), indices[position])


def _audit(
    trainer: Any, split: str, training: Training, report: LabelReport, settings: Settings
) -> tuple[LabelReport, int]:
    started = time.perf_counter()
    team = Team(trainer)
    loaders = Loaders(trainer.val_dataloaders if split == "validation" else trainer.test_dataloaders)
    indices = drawn_by_any_rank(team, loaders.flat)
    feed = team.together(lambda: _feed_of(loaders, indices, training.feed))

    def prepare() -> tuple[Embedder, Reader]:
        stage = Stage(trainer, training.loaders, training.feed.position)
        embedder = Embedder(stage, training.feed, settings.embed, settings.batch_size, settings.collate_fn)
        return embedder, Reader(feed, embedder.reader.batch_size, settings.collate_fn)

    embedder, reader = team.together(prepare)
    own = embedder(feed.rows, reader)
    theirs = embedder(training.feed.rows)

    def judge_and_log(runner: Runner) -> tuple[LabelReport, int]:
        audit = audit_split(feed, own, training.feed, theirs, report.scores, settings.options, runner)
        judge = cast(Judge, training.judge)
        # The user's `preview` takes training rows.
        previews = Previews(feed.source, None, settings.max_previews, judge.previews.tokenizer).update(audit.found)
        seconds = round(time.perf_counter() - started, 4)
        judge.log.for_audit(split, audit.samples).add_only_pass(audit.report, audit.found, seconds, previews)
        return audit.report, len(audit.found.leaks)

    return team.lead(judge_and_log)


def try_audit(
    trainer: Any, split: str, training: Training | None, report: LabelReport | None, settings: Settings
) -> tuple[LabelReport, int] | None:
    """The split's report, and how many of its samples are near copies of training samples; None, with a warning."""
    try:
        if training is None or report is None:
            raise ValueError("the callback has seen no training data in this process")
        labels = training.feed.labels
        phase = labels.phase
        labels.phase = EVALUATING
        try:
            with preserved_randomness(trainer.lightning_module.device), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Training has given them already.
                return _audit(trainer, split, training, report, settings)
        finally:
            labels.phase = phase
    except Exception as error:  # The user's loaders and steps may raise anything.
        if trainer.is_global_zero:
            warnings.warn(f"LVOCallback could not audit the {split} set: {error}", stacklevel=2)
        return None
