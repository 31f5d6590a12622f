"""Audits the validation or test set once, after the fact. Whatever goes wrong costs one warning."""

import time
import warnings
from typing import Any, cast

import numpy as np
from torch.utils.data import Subset

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.graph.neighbors import Runner
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.runtime.progress import shown_by
from lightning_lvo.filtering.runtime.shards import SHARD_SIZE
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.training.data.content import ContentReader
from lightning_lvo.training.data.label_store import Phase
from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.data.samples.label_places import sample_rows
from lightning_lvo.training.data.samples.randomness import isolated_randomness
from lightning_lvo.training.data.samples.sample_ids import IdKey
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.decisions.audit import audit_split
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.reading import Reader
from lightning_lvo.training.embedding.steps import StepRunner
from lightning_lvo.training.runs.callback_state import STREAM, CallbackState, TrainingContext
from lightning_lvo.training.runs.console import bar_of, say
from lightning_lvo.training.settings import Settings
from lightning_lvo.training.wrapping.discovery import drawn_by_any_rank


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
        # The user's `preview` takes training rows.
        content = ContentReader(data.fetcher, None, training.tokenizer)
        previewer = Previews(content, settings.max_previews)
        previewer.dry_run(int(own.rows[0]))
        previews = previewer.update(audit.found, audit.report.to_review)
        seconds = round(time.perf_counter() - started, 4)
        cast(LogWriter, training.log).for_audit(split, audit.samples).add_only_pass(
            audit.report, audit.found, seconds, previews
        )
        return audit.report, len(audit.found.leaks)

    return ranks.run_on_rank_zero(detect_and_log)


def audit_and_report(trainer: Any, split: str, results: CallbackState, settings: Settings) -> None:
    """Judge the labels of ``split``, ``"validation"`` or ``"test"``, and put the report in ``results.audits``.

    Only runs on a map-style dataset with one class for each sample are audited. A failure costs one warning.
    """
    training, report = results.training, results.report
    is_auditable = report is None or (report.task == MULTICLASS.name and results.state.fingerprint != STREAM)
    if not settings.audit or trainer.fast_dev_run or not is_auditable:
        return
    results.audits.pop(split, None)
    try:
        if training is None or report is None:
            raise ValueError("the callback has seen no training data in this process")
        labels = training.data.labels
        phase, labels.phase = labels.phase, Phase.EVALUATING
        try:
            loaders = [*training.loaders.flat, *_split_loaders(trainer, split).flat]
            with isolated_randomness(trainer, loaders), shown_by(bar_of(trainer)), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Training has given them already.
                results.audits[split], leaks = _audit(trainer, split, training, report, settings)
        finally:
            labels.phase = phase
    except Exception as error:  # The user's loaders and steps may raise anything.
        if trainer.is_global_zero:
            warn(f"LVOCallback could not audit the {split} set: {error}")
        return
    if settings.verbose and trainer.is_global_zero:
        flagged = len(results.audits[split].indices)
        say(
            f"LVO {split} set: {flagged:,} labels flagged, {leaks:,} near copies of training samples",
            results.head or "",
        )
