"""A run on a map-style dataset. It wraps the dataset, and each pass judges all the rows that training draws."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.graph.backends import choose_backend
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.runtime.memory import require_memory
from lightning_lvo.filtering.runtime.shards import n_shards
from lightning_lvo.records.advice import next_step, rate_fields
from lightning_lvo.records.schema import BEFORE_TRAINING
from lightning_lvo.training.data.label_store import Phase
from lightning_lvo.training.data.loaders.loader_patch import Loaders, LoaderWrapper, serving
from lightning_lvo.training.data.train_data import Embeddings, TrainData
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.updates import age_at
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.outside_features import encoded_features, given_features
from lightning_lvo.training.embedding.steps import StepRunner, is_lazy, require_no_tensor_parallelism
from lightning_lvo.training.runs.callback_state import TrainingContext
from lightning_lvo.training.runs.initial_pass import InitialPass
from lightning_lvo.training.runs.passes import PassResult, PassRunner
from lightning_lvo.training.runs.run import Run
from lightning_lvo.training.runs.schedule import is_due, must_embed, steps_between_passes
from lightning_lvo.training.runs.scoring import Scorer
from lightning_lvo.training.runs.serving import datasets_to_serve, groups_of, require_servable, share_with_workers
from lightning_lvo.training.wrapping.discovery import drawn_by_any_rank, wrappers_in
from lightning_lvo.training.wrapping.label_search import require_right_guess
from lightning_lvo.training.wrapping.reloading import as_part_of_whole, is_whole_of, moved_to_whole
from lightning_lvo.training.wrapping.wrapper import wrap_train_data


class DatasetRun(Run):
    """Sets up anew for each training loader. Rank 0 decides, and every rank takes up its plan.

    Attributes:
        data: The labeled data behind the current loaders.
        embedder: Embeds that data. It is None until the data has been checked against the state.
        passes: Concludes the passes. Only rank 0 has one.
        interval: The steps between passes, or None where they follow the epochs.
    """

    data: TrainData | None = None
    embedder: Embedder | None = None
    passes: PassRunner | None = None
    interval: int | None = None
    _was_shared = False
    _has_dry_run = False
    _has_initial_pass = False
    _has_trained = False
    _has_changes = False
    _has_acted = False

    def serve(self, loaders: Loaders, others: list[Any]) -> LoaderWrapper:
        if others and any(any(wrappers_in(getattr(loader, "dataset", None))) for loader in loaders.flat):
            raise ValueError(
                "An LVODataset holds one label, and the trainer has an LVOCallback for each of several. Give the "
                "loader the dataset itself, and the callbacks will wrap it."
            )
        heads = [run._take_up(loaders) for run in (self, *others)]
        return serving(loaders, datasets_to_serve(heads, loaders, self._was_shared))

    def _take_up(self, loaders: Loaders) -> TrainData:
        self.loaders = loaders
        with self.in_a_pass(survives_errors=False):
            data = self._wrap()
            if not self.is_tuning:
                self._prepared()
                if self._needs_initial_pass():
                    with suppress(Exception):  # The module may need its own hooks to run first.
                        self._check_module()
                    if self._has_dry_run:
                        self._run_initial_pass()
        return data

    def start_training(self) -> None:
        self._prepared()

    def before_batch(self) -> None:
        if not self._has_dry_run or self.embedder is None:
            with self.in_a_pass(survives_errors=self._has_trained):
                self._check_module()
            self._has_dry_run = True
        if self._needs_initial_pass():
            with self.in_a_pass(survives_errors=False):
                self._run_initial_pass()
        self._has_trained = True
        self._has_acted |= self._has_changes

    def after_batch(self) -> None:
        # A step checkpoint on an epoch's last batch is written before on_train_epoch_end.
        self._run_pass(ends_epoch=self.trainer.is_last_batch)

    def after_epoch(self) -> None:
        self._run_pass(ends_epoch=True)

    def finish_training(self) -> None:
        policy, state, trainer = self.settings.policy, self.results.state, self.trainer
        if not trainer.is_global_zero or not self._has_trained or self._has_acted or trainer.fast_dev_run:
            return
        if not state.last_pass:
            schedule = f"train_steps={self.interval}" if self.interval else f"epochs={policy.every_n_epochs}"
            warn(
                f"Training ended before LVOCallback's first pass, so no label was checked (every_n_{schedule}). Lower "
                "that, or train for longer."
            )
        elif policy.action != "flag" and (self._has_changes or state.plan.mode == "warm-up"):
            cause = (
                f"start_epoch={policy.start_epoch} is too late" if policy.start_epoch else "no epoch followed its pass"
            )
            warn(
                f"LVOCallback changed no label during training, since {cause}. Its report is valid. To train on "
                "cleaned labels, use `every_n_train_steps`, more epochs, a pretrained model, or `features`."
            )
        elif policy.action != "flag" and self.settings.verbose:
            self.recorder.say("LVO: no label was masked or changed during training, since too few were proven wrong")

    def closing_line(self, report: LabelReport) -> str:
        noun = cast(TrainData, self.data).labels.task.flagged_noun
        return next_step(len(report.indices), rate_fields(report), self.results.state.log_folder, noun)

    def forget_checks(self) -> None:
        self.embedder = None

    def close(self) -> None:
        """Also leave the dataset with labels that are worth keeping: no mask by chance, and no prediction."""
        super().close()
        data, state = self.data, self.results.state
        if data is None:
            return
        data.fetcher.is_evaluating = None
        if data.labels.fingerprint() == state.fingerprint:
            data.labels.replaces_unlabeled = data.labels.samples.annotations is not None
            plan = state.plan.after_training(state.flagged, data.labels.task.strata(data.labels.samples.corrected))
            self._assign(data, replace(state, plan=plan, pseudo_labels=state.pseudo_labels[:0]))

    def _wrap(self) -> TrainData:
        indices = drawn_by_any_rank(self.ranks, self.loaders.flat)
        return self.ranks.run_on_all(lambda: self._wrap_on_this_rank(indices))

    def _wrap_on_this_rank(self, indices: dict[int, np.ndarray]) -> TrainData:
        """Wrap the data and give it the current labels."""
        trainer, settings, results = self.trainer, self.settings, self.results
        data = wrap_train_data(trainer, self.loaders, indices, settings, self.data)
        # The state and the data must stay in the same rows, once a run draws other Subsets of one dataset.
        if self.data is not None and is_whole_of(data, self.data):
            results.state = moved_to_whole(results.state, self.data, data)
        elif results.is_from_checkpoint and data.labels.fingerprint() != results.state.fingerprint:
            data = as_part_of_whole(data, settings)
        data = replace(data, groups=groups_of(data, settings))
        require_servable(data, settings)
        data.labels.replaces_unlabeled |= settings.pseudo_label
        self.interval = steps_between_passes(trainer, data, settings)
        self._was_shared = data.labels.table.is_shared()
        share_with_workers(data, self.loaders, self.interval is not None)
        data.fetcher.is_evaluating = lambda: bool(trainer.evaluating or trainer.sanity_checking or trainer.predicting)
        self.data, self.embedder, results.dataset = data, None, data.dataset
        self._assign(data, results.state if data.labels.fingerprint() == results.state.fingerprint else State())
        return data

    def _assign(self, data: TrainData, state: State) -> None:
        """Make the dataset serve as much of the state's plan as the settings allow."""
        epoch = state.last_pass[0] if state.last_pass else 0
        plan = self.settings.policy.allowed(state.plan, epoch, data.labels.samples.annotations is not None)
        rows, codes = state.pseudo_labels[: None if self.settings.pseudo_label else 0].T
        rows, codes = np.append(plan.changed, rows), np.append(plan.codes, codes)
        data.labels.assign(data.rows, rows, codes, state.seed, plan.edits)
        data.labels.phase = Phase.FITTING
        self._has_changes = len(rows) > 0

    def _prepared(self) -> Embedder:
        """Return the embedder. Once for each training loader, check the data across the ranks and open the log."""
        if self.embedder is not None:
            return self.embedder
        if self.data is None:
            self.loaders = Loaders(self.trainer.train_dataloader)
            if datasets_to_serve([self._wrap()], self.loaders, self._was_shared):
                raise ValueError(
                    "The training loader was built before LVOCallback was set up, so it cannot wrap the data. Put "
                    "LVOCallback first among the callbacks, or wrap the training set in LVODataset."
                )
        data, results = cast(TrainData, self.data), self.results
        embedder = self.ranks.run_on_all(lambda: self._checked_embedder(data))
        if len(set(self.ranks.all_gather((results.state.fingerprint, data.identity())))) > 1:
            raise ValueError(
                "The ranks train on different data, so they cannot share one set of flags. Build the same dataset on "
                "each rank (seed any noise and any random_split), and let the sampler divide it."
            )
        self.ranks.run_on_rank_zero(lambda _: self._start_passes(data, embedder))
        self.recorder.open(data.labels.samples, results.state)
        if results.state.planned_for:
            results.state = self._on_rank_zero(lambda passes: passes.replanned(data, results.state))
        self._assign(data, results.state)
        results.training = TrainingContext(data, self.loaders, self.recorder.log, self.content_of(data).tokenizer)
        self.embedder, self._has_dry_run = embedder, False
        return embedder

    def _checked_embedder(self, data: TrainData) -> Embedder:
        require_no_tensor_parallelism(self.trainer)
        settings = self.settings
        if self.results.use_data(data.labels.fingerprint()):
            self.passes = None
        choose_backend(settings.options.backend, self.trainer.strategy.root_device, settings.options.n_neighbors)
        runner = StepRunner(self.trainer, self.loaders, data.position)
        embedder = Embedder(runner, data, settings.embed, settings.batch_size, settings.collate_fn)
        data.labels.replaces_within_batch = embedder.reader.has_several_sizes
        return embedder

    def _start_passes(self, data: TrainData, embedder: Embedder) -> None:
        if self.passes is None or self.passes.previews.content.fetcher is not data.fetcher:
            self.passes = PassRunner(self.settings, self.previews_of(data, embedder.reader.unaugmented))
        self.passes.interval = self.interval

    def _on_rank_zero(self, work: Callable[[PassRunner], Any]) -> Any:
        return self.ranks.run_on_rank_zero(lambda _: work(cast(PassRunner, self.passes)))

    def _check_module(self) -> None:
        """Refuse a module that cannot be embedded, or a job that cannot fit, before the first batch trains."""
        embedder = self._prepared()
        if not self._has_dry_run and not is_lazy(self.trainer.lightning_module):
            self.ranks.run_on_all(lambda: self._dry_run(embedder))
        self._has_dry_run = True

    def _dry_run(self, embedder: Embedder) -> None:
        data, options = embedder.reader.data, self.settings.options
        require_right_guess(embedder.runner, data)
        width = embedder.dry_run()
        if self.settings.policy.action != "flag" and embedder.ignored is not None:
            data.labels.task.require_maskable(embedder.ignored)
        if self.trainer.is_global_zero:
            shard = Scorer(data, options, self.ranks).shards(data.rows)[0]
            labels, count = data.labels_at(shard), data.n_vectors(shard)
            on_one_graph = count // n_shards(labels, options, n_labels=count)
            n_classes = labels.task.n_classes(labels.classes)
            require_memory(on_one_graph, width, n_classes, options, extra_bytes=4 * count * width)

    def _needs_features(self) -> bool:
        return self.settings.has_features and not self.results.state.has_features

    def _is_untrained(self) -> bool:
        is_first_step = self.trainer.global_step == self.trainer.current_epoch == 0
        return self.settings.initial_pass and is_first_step and not self.results.state.last_pass

    def _needs_initial_pass(self) -> bool:
        return not self._has_initial_pass and (self._needs_features() or self._is_untrained())

    def _run_initial_pass(self) -> None:
        self._has_initial_pass = True
        settings, embedder, started = self.settings, self._prepared(), time.perf_counter()
        data = embedder.reader.data

        def outside_features(shares: list[np.ndarray]) -> Embeddings:
            rows = shares[self.ranks.rank]
            if settings.encoder is None:
                if embedder.reader.is_cropped:
                    data.labels.task.require_whole_pictures()
                return given_features(settings.features, data, rows)
            return encoded_features(settings.encoder, self.content_of(data), embedder.reader, rows, self.ranks.device)

        initial = InitialPass(Scorer(data, settings.options, self.ranks), settings, self.results.state)
        is_of_use = False
        if self._needs_features():
            is_of_use = initial.add_features(outside_features)
        if self._is_untrained() and not is_lazy(self.trainer.lightning_module):
            with self.in_a_pass(survives_errors=True):
                is_of_use |= initial.add_model(embedder)
        self.results.state = replace(self.results.state, has_features=initial.state.has_features)
        if is_of_use:
            # Features that join a resumed run revise its latest pass.
            state = replace(initial.state, last_pass=initial.state.last_pass or [BEFORE_TRAINING, 0])
            self._finish(embedder, started, lambda passes: passes.conclude(data, state, initial.scored, started))

    def _run_pass(self, ends_epoch: bool) -> None:
        """Run the pass at this step, unless none is due or it has run."""
        settings, moment = self.settings, [self.trainer.current_epoch, self.trainer.global_step]
        if not is_due(moment, self.results.state.last_pass, self.interval, settings.policy.every_n_epochs, ends_epoch):
            return
        embedder, started = self._prepared(), time.perf_counter()
        data, state = embedder.reader.data, replace(self.results.state, last_pass=moment)
        is_embedded = must_embed(settings, age_at(moment, self.interval), np.array([state.next_pass]))
        if not (is_embedded or state.n_views):  # No pass has had scores that could be used again.
            return
        with self.in_a_pass(survives_errors=True):
            if is_embedded:
                scored = Scorer(data, settings.options, self.ranks)(data.rows, embedder.own_share)
                self._finish(embedder, started, lambda passes: passes.after_training(data, scored, state, started))
            else:
                self._finish(embedder, started, lambda passes: passes.conclude(data, state, None, started))
        if self.results.state.last_pass != moment:
            self._finish(embedder, started, lambda passes: passes.skip(state))

    def _finish(self, embedder: Embedder, started: float, conclude: Callable[[PassRunner], PassResult]) -> None:
        """Conclude and log a pass on rank 0, and take up its result on every rank."""
        result = self._on_rank_zero(lambda passes: self.recorder.write_pass(conclude(passes), started))
        self._assign(embedder.reader.data, result.state)
        self.results.state = result.state
        self.results.report = result.report or self.results.report
        self.recorder.announce(result.entry, embedder.description)
