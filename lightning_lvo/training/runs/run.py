"""One call of ``fit``: it sets up for each training loader, and carries out the passes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.graph.backends import choose_backend
from lightning_lvo.filtering.runtime.memory import require_memory
from lightning_lvo.filtering.runtime.progress import shown_by
from lightning_lvo.filtering.runtime.shards import n_shards
from lightning_lvo.records.schema import BEFORE_TRAINING
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.data.content import ContentReader, find_tokenizer
from lightning_lvo.training.data.embeddings import Embeddings
from lightning_lvo.training.data.loaders.discovery import drawn_by_any_rank
from lightning_lvo.training.data.loaders.loader_patch import DataLoaderPatch, Loaders
from lightning_lvo.training.data.loaders.reloading import as_part_of_whole, is_whole_of, moved_to_whole
from lightning_lvo.training.data.phases import FITTING
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.data.samples.randomness import isolated_randomness
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.passes import PassResult, PassRunner
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.updates import age_at
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.loss.label_search import is_lazy, require_right_guess
from lightning_lvo.training.embedding.outside_features import encoded_features, given_features
from lightning_lvo.training.embedding.steps import StepRunner, require_no_tensor_parallelism
from lightning_lvo.training.lightning_internals import ends_after_tuning
from lightning_lvo.training.runs.auditing import TrainingContext
from lightning_lvo.training.runs.callback_state import CallbackState
from lightning_lvo.training.runs.idle import tell_why_idle
from lightning_lvo.training.runs.initial_pass import InitialPass
from lightning_lvo.training.runs.progress_bars import bar_of
from lightning_lvo.training.runs.schedule import is_due, steps_between_passes
from lightning_lvo.training.runs.scoring import Scorer
from lightning_lvo.training.runs.serving import (
    datasets_to_serve,
    groups_of,
    require_ignored,
    require_servable,
    share_with_workers,
)
from lightning_lvo.training.runs.wrapping import wrap_train_data
from lightning_lvo.training.settings import Settings


def is_tuning(trainer: Any) -> bool:
    """Whether a ``Tuner`` is at work. For its trials it takes the callbacks off the trainer."""
    is_attached = any(isinstance(getattr(callback, "_run", None), FitRun) for callback in trainer.callbacks)
    return not is_attached or ends_after_tuning(trainer)


class FitRun:
    """Lives from ``setup`` to ``teardown``. It writes what it finds to ``results``, and passes it to ``announce``."""

    def __init__(
        self,
        trainer: Any,
        settings: Settings,
        results: CallbackState,
        announce: Callable[[PassResult], None],
        wrap_stream: Callable[[Loaders], Any],
    ) -> None:
        self.announce = announce
        self.trainer = trainer
        self.settings = settings
        self.results = results
        self.data: TrainData | None = None
        self.embedder: Embedder | None = None
        self.pass_runner: PassRunner | None = None
        self.interval: int | None = None
        self._loaders = Loaders(None)
        self._has_dry_run = False
        self._has_initial_pass = False
        self._has_trained = False
        self._has_changes = False
        self._has_acted = False
        self._patch = DataLoaderPatch(trainer, self._before_first_fetch, wrap_stream)

    def end(self) -> None:
        """Leave the trainer as it was, and the dataset with labels that are worth keeping."""
        self._patch.remove()
        if self.data is not None:
            self.data.fetcher.is_evaluating = None
        if self.pass_runner is not None:
            self.pass_runner.log.upload()
        data, state = self.data, self.results.state
        if data is not None and data.labels.fingerprint() == state.fingerprint:
            data.labels.replaces_unlabeled = data.labels.samples.annotations is not None
            plan = state.plan.after_training(state.flagged, data.labels.task.strata(data.labels.samples.corrected))
            self._assign(data, replace(state, plan=plan, pseudo_labels=state.pseudo_labels[:0]))

    def _before_first_fetch(self, loaders: Loaders) -> dict[int, Any]:
        with isolated_randomness(self.trainer, loaders.flat):
            datasets = self._wrap(loaders)
            if is_tuning(self.trainer):
                return datasets
            self.prepare()
            if self._needs_initial_pass():
                # The module may need its own hooks to run first. Its first batch tries again.
                with suppress(Exception):
                    self._check_module()
                if self._has_dry_run:
                    self._run_initial_pass()
        return datasets

    def _wrap(self, loaders: Loaders) -> dict[int, Any]:
        ranks = Collectives(self.trainer)
        indices = drawn_by_any_rank(ranks, loaders.flat)
        return ranks.run_on_all(lambda: self._use_loaders(loaders, indices))

    def _use_loaders(self, loaders: Loaders, indices: dict[int, np.ndarray]) -> dict[int, Any]:
        """Assign the current labels before the loaders' first fetch."""
        data = wrap_train_data(self.trainer, loaders, indices, self.settings, self.data)
        data = self._in_rows_of_the_run(data)
        data = replace(data, groups=groups_of(data, self.settings))
        require_servable(data, self.settings)
        data.labels.replaces_unlabeled |= self.settings.pseudo_label
        self.interval = steps_between_passes(self.trainer, data, self.settings)
        datasets = datasets_to_serve(data, loaders)
        share_with_workers(data, loaders, self.interval is not None)
        data.fetcher.is_evaluating = self._is_evaluating
        self.data = data
        self.embedder = None
        self._loaders = loaders
        self.results.dataset = data.dataset
        state = self.results.state
        self._assign(data, state if data.labels.fingerprint() == state.fingerprint else State())
        return datasets

    def _in_rows_of_the_run(self, data: TrainData) -> TrainData:
        """Keep the state and the data in the same rows, once a run draws other ``Subset``s of one dataset."""
        results = self.results
        if self.data is not None and is_whole_of(data, self.data):
            results.state = moved_to_whole(results.state, self.data, data)
            self.pass_runner = None
        elif results.is_from_checkpoint and data.labels.fingerprint() != results.state.fingerprint:
            return as_part_of_whole(data, self.settings)
        return data

    def _is_evaluating(self) -> bool:
        return bool(self.trainer.evaluating or self.trainer.sanity_checking or self.trainer.predicting)

    def _assign(self, data: TrainData, state: State) -> None:
        epoch = state.last_pass[0] if state.last_pass else 0
        plan = self.settings.policy.allowed(state.plan, epoch, data.labels.samples.annotations is not None)
        rows, codes = state.pseudo_labels[: None if self.settings.pseudo_label else 0].T
        data.labels.assign(
            data.rows, np.append(plan.changed, rows), np.append(plan.codes, codes), state.seed, plan.edits
        )
        self._has_changes = len(plan.changed) + len(rows) > 0
        data.labels.phase = FITTING

    def prepare(self) -> Embedder:
        """Check the data against the state and across the ranks, and open the log; once for each training loader."""
        if self.embedder is not None:
            return self.embedder
        if self.data is None and self._wrap(Loaders(self.trainer.train_dataloader)):
            raise ValueError(
                "The training loader was built before LVOCallback was set up, so it cannot wrap the data. Put "
                "LVOCallback first among the callbacks, or wrap the training set in LVODataset."
            )
        data = cast(TrainData, self.data)
        ranks = Collectives(self.trainer)
        embedder = ranks.run_on_all(lambda: self._checked_embedder(data))
        state = self.results.state
        if len(set(ranks.all_gather((state.fingerprint, data.identity())))) > 1:
            raise ValueError(
                "The ranks train on different data, so they cannot share one set of flags. Build the same dataset on "
                "each rank (seed any noise and any random_split), and let the sampler divide it."
            )
        dirpath = self.settings.dirpath_for(self.trainer)
        state.log_folder, state.run_id = ranks.run_on_rank_zero(lambda _: self._open_log(data, dirpath))
        if state.planned_for:
            self.results.state = ranks.run_on_rank_zero(
                lambda _: cast(PassRunner, self.pass_runner).replanned(data, state)
            )
        self._assign(data, self.results.state)
        self.results.training = TrainingContext(data, self._loaders, self.pass_runner)
        self.embedder = embedder
        self._has_dry_run = False
        return embedder

    def _checked_embedder(self, data: TrainData) -> Embedder:
        require_no_tensor_parallelism(self.trainer)
        results = self.results
        fingerprint = data.labels.fingerprint()
        if fingerprint != results.state.fingerprint:
            if results.is_from_checkpoint:
                raise ValueError(
                    "The checkpoint's LVOCallback state is from another dataset: the number of samples or their "
                    "labels differ. Resume with the same data, or load only the weights with `load_from_checkpoint`."
                )
            if results.state.last_pass:
                warn("The training data has changed, so LVOCallback starts a new log.")
            results.start_over(fingerprint)
            self.pass_runner = None
        results.is_from_checkpoint = False
        settings = self.settings
        choose_backend(settings.options.backend, self.trainer.strategy.root_device, settings.options.n_neighbors)
        runner = StepRunner(self.trainer, self._loaders, data.position)
        embedder = Embedder(runner, data, settings.embed, settings.batch_size, settings.collate_fn)
        data.labels.replaces_within_batch = embedder.reader.has_several_sizes
        return embedder

    def _content(self, data: TrainData) -> ContentReader:
        owners = [data.fetcher.dataset, data.loader.collate_fn, self.trainer.datamodule, self.trainer.lightning_module]
        return ContentReader(data.fetcher, self.settings.preview, find_tokenizer(owners))

    def _open_log(self, data: TrainData, dirpath: str) -> tuple[str, str]:
        if self.pass_runner is None or self.pass_runner.previews.content.fetcher is not data.fetcher:
            settings = self.settings
            state = self.results.state
            previews = Previews(self._content(data), settings.max_previews)
            previews.dry_run(int(data.rows[0]))
            log = LogWriter.open(
                dirpath, data.labels.samples, settings.for_log(), state.log_folder, state.run_id, state.last_pass
            )
            self.pass_runner = PassRunner(settings.options, settings.policy, log, previews, settings.pseudo_label)
        self.pass_runner.interval = self.interval
        return self.pass_runner.log.place, self.pass_runner.log.run_id

    def before_batch(self) -> None:
        """Do what had to wait until the module was ready for a step."""
        if not self._has_dry_run or self.embedder is None or self._needs_initial_pass():
            with isolated_randomness(self.trainer, self._loaders.flat):
                with self._surviving_errors() if self._has_trained else nullcontext():
                    self._check_module()
                self._has_dry_run = True
                if self._needs_initial_pass():
                    self._run_initial_pass()
        self._has_trained = True
        self._has_acted |= self._has_changes

    @contextmanager
    def _surviving_errors(self) -> Iterator[None]:
        """An unexpected error costs a pass, and not the run. Every rank has it, so all go on together."""
        try:
            yield
        except Exception as error:
            warn(f"LVOCallback skips this pass and keeps the current labels, after {type(error).__name__}: {error}")

    def tell_if_idle(self) -> None:
        """Say so if the run ends, and training never went without a flagged label."""
        if self.trainer.is_global_zero and self._has_trained and not (self._has_acted or self.trainer.fast_dev_run):
            tell_why_idle(self.settings, self.results.state, self.interval, self._has_changes)

    def _check_module(self) -> None:
        """Refuse a module that cannot be embedded, or a job that cannot fit, before the first batch trains."""
        embedder = self.prepare()
        if not self._has_dry_run and not is_lazy(self.trainer.lightning_module):
            Collectives(self.trainer).run_on_all(lambda: self._dry_run(embedder))
        self._has_dry_run = True

    def _dry_run(self, embedder: Embedder) -> None:
        data = embedder.reader.data
        require_right_guess(embedder.runner, data)
        width = embedder.dry_run()
        require_ignored(data, self.settings, embedder.ignored)
        if self.trainer.is_global_zero:
            shard = self._scorer(data).shards(data.rows)[0]
            labels, count = data.labels_at(shard), data.n_vectors(shard)
            on_one_graph = count // n_shards(labels, self.settings.options, n_labels=count)
            n_classes = labels.task.n_classes(labels.classes)
            require_memory(on_one_graph, width, n_classes, self.settings.options, extra_bytes=4 * count * width)

    def _scorer(self, data: TrainData) -> Scorer:
        return Scorer(data, self.settings.options, Collectives(self.trainer))

    def _needs_features(self) -> bool:
        return self.settings.has_features and not self.results.state.has_features

    def _needs_initial_pass(self) -> bool:
        return not self._has_initial_pass and (self._needs_features() or self._is_untrained())

    def _is_untrained(self) -> bool:
        is_first_step = self.trainer.global_step == self.trainer.current_epoch == 0
        return self.settings.initial_pass and is_first_step and not self.results.state.last_pass

    def _outside_features(self, embedder: Embedder, shares: list[np.ndarray]) -> Embeddings:
        data = embedder.reader.data
        ranks = Collectives(self.trainer)
        rows = shares[ranks.rank]
        if self.settings.encoder is not None:
            return encoded_features(self.settings.encoder, self._content(data), embedder.reader, rows, ranks.device)
        return given_features(self.settings.features, data, rows)

    def _run_initial_pass(self) -> None:
        self._has_initial_pass = True
        embedder = self.prepare()
        data = embedder.reader.data
        started = time.perf_counter()
        initial = InitialPass(data, self._scorer(data), self.pass_runner, self.results.state)
        with shown_by(bar_of(self.trainer)):
            is_of_use = False
            if self._needs_features():
                name = "features" if self.settings.encoder is None else "encoder"
                is_of_use = initial.add_features(partial(self._outside_features, embedder), name)
            if self._is_untrained() and not is_lazy(self.trainer.lightning_module):
                with self._surviving_errors():
                    is_of_use |= initial.add_model(embedder)
        self.results.state = replace(self.results.state, has_features=initial.state.has_features)
        if is_of_use:
            # Features that join a resumed run revise its latest pass.
            state = replace(initial.state, last_pass=initial.state.last_pass or [BEFORE_TRAINING, 0])
            self._finish(data, lambda passes: passes.conclude(data, state, initial.scored, started))

    def run_pass(self, ends_epoch: bool) -> None:
        """The pass at this step, unless it has none or has had it."""
        moment = [self.trainer.current_epoch, self.trainer.global_step]
        every_n_epochs = self.settings.policy.every_n_epochs
        if not is_due(moment, self.results.state.last_pass, self.interval, every_n_epochs, ends_epoch):
            return
        embedder = self.prepare()
        data = embedder.reader.data
        started = time.perf_counter()
        state = replace(self.results.state, last_pass=moment)
        must_embed = self._must_embed(state)
        with (
            self._surviving_errors(),
            isolated_randomness(self.trainer, self._loaders.flat),
            shown_by(bar_of(self.trainer)),
        ):
            if must_embed:
                scored = self._scorer(data)(data.rows, embedder.own_share)
                self._finish(data, lambda passes: passes.after_training(data, scored, state, started))
            else:
                self._finish(data, lambda passes: passes.conclude(data, state, None, started))
        if self.results.state.last_pass != moment:
            self._finish(data, lambda passes: passes.skip(state, started))

    def _must_embed(self, state: State) -> bool:
        settings = self.settings
        is_always = settings.full_passes or settings.pseudo_label or not settings.options.uses_noise_model
        return is_always or state.views.trained is None or age_at(state.last_pass, self.interval) >= state.next_pass

    def _finish(self, data: TrainData, work: Callable[[PassRunner], PassResult]) -> None:
        """Run the rest of a pass on rank 0, and take up its result on every rank."""
        ranks = Collectives(self.trainer)
        result = ranks.run_on_rank_zero(lambda _: work(cast(PassRunner, self.pass_runner)))
        self._assign(data, result.state)
        self.results.state = result.state
        self.results.report = result.report or self.results.report
        self.announce(result)
