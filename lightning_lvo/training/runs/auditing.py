"""Audits the validation or test set once, after the fact. Whatever goes wrong costs one warning."""

import time
import warnings
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from torch.utils.data import Subset

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.graph.neighbors import Runner
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.runtime.shards import SHARD_SIZE
from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.training.data.content import ContentReader
from lightning_lvo.training.data.loaders.discovery import drawn_by_any_rank
from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.phases import EVALUATING
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.data.samples.label_places import sample_rows
from lightning_lvo.training.data.samples.randomness import isolated_randomness
from lightning_lvo.training.data.samples.sample_ids import IdKey
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.decisions.audit import audit_split
from lightning_lvo.training.decisions.passes import PassRunner
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.reading import Reader
from lightning_lvo.training.embedding.steps import StepRunner
from lightning_lvo.training.settings import Settings


@dataclass(frozen=True)
class TrainingContext:
    """What an audit needs of the fit before it. Only rank 0 has the ``pass_runner``."""

    data: TrainData
    loaders: Loaders
    pass_runner: PassRunner | None


def _split_data(loaders: Loaders, indices: dict[int, Any], training: TrainData, id_key: IdKey) -> TrainData:
    if not indices:
        raise ValueError("its loader does not ask a map-style dataset for indices")
    position = min(indices)
    loader = loaders.flat[position]
    fetcher = training.fetcher
    dataset = (
        Subset(loader.dataset, range(len(loader.dataset))) if isinstance(loader.dataset, LVODataset) else loader.dataset
    )
    if fetcher.dataset is dataset:  # The training set itself, split by samplers.
        dataset = Subset(training.dataset, range(len(dataset)))
    unlabeled = None if -1 in fetcher.labels.samples.classes else fetcher.no_label
    return TrainData(
        loader,
        LVODataset(dataset, label_key=fetcher.label_key, unlabeled=unlabeled, id_key=id_key, task=MULTICLASS.name),
        indices[position],
    )


def _split_loaders(trainer: Any, split: str) -> Loaders:
    return Loaders(trainer.val_dataloaders if split == "validation" else trainer.test_dataloaders)


def _audit(
    trainer: Any, split: str, training: TrainingContext, report: LabelReport, settings: Settings
) -> tuple[LabelReport, int]:
    started = time.perf_counter()
    ranks = Collectives(trainer)
    loaders = _split_loaders(trainer, split)
    indices = drawn_by_any_rank(ranks, loaders.flat)
    data = ranks.run_on_all(lambda: _split_data(loaders, indices, training.data, settings.id_key))

    def prepare() -> tuple[Embedder, Reader]:
        step_runner = StepRunner(trainer, training.loaders, training.data.position)
        embedder = Embedder(step_runner, training.data, settings.embed, settings.batch_size, settings.collate_fn)
        embedder.dry_run()
        return embedder, Reader(data, embedder.reader.batch_size, settings.collate_fn, embedder.reader.is_size_fixed)

    embedder, reader = ranks.run_on_all(prepare)
    own = embedder(data.rows, reader)
    theirs = embedder(np.sort(sample_rows(training.data.rows, SHARD_SIZE)))

    def detect_and_log(runner: Runner) -> tuple[LabelReport, int]:
        audit = audit_split(data, own, training.data, theirs, report.scores, settings.options, runner)
        pass_runner = cast(PassRunner, training.pass_runner)
        # The user's `preview` takes training rows.
        content = ContentReader(data.fetcher, None, pass_runner.previews.content.tokenizer)
        previewer = Previews(content, settings.max_previews)
        previewer.dry_run(int(own.rows[0]))
        previews = previewer.update(audit.found)
        seconds = round(time.perf_counter() - started, 4)
        pass_runner.log.for_audit(split, audit.samples).add_only_pass(audit.report, audit.found, seconds, previews)
        return audit.report, len(audit.found.leaks)

    return ranks.run_on_rank_zero(detect_and_log)


def try_audit(
    trainer: Any, split: str, training: TrainingContext | None, report: LabelReport | None, settings: Settings
) -> tuple[LabelReport, int] | None:
    """The split's report, and how many of its samples are near copies of training samples; None, with a warning."""
    try:
        if training is None or report is None:
            raise ValueError("the callback has seen no training data in this process")
        labels = training.data.labels
        phase = labels.phase
        labels.phase = EVALUATING
        try:
            loaders = [*training.loaders.flat, *_split_loaders(trainer, split).flat]
            with isolated_randomness(trainer, loaders), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Training has given them already.
                return _audit(trainer, split, training, report, settings)
        finally:
            labels.phase = phase
    except Exception as error:  # The user's loaders and steps may raise anything.
        if trainer.is_global_zero:
            warn(f"LVOCallback could not audit the {split} set: {error}")
        return None
