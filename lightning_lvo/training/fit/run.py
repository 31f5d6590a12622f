"""One call of ``fit``: it sets up for each training loader, and carries out the passes."""

import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.inputs import Groups, as_groups
from lightning_lvo.filtering.memory import require_memory
from lightning_lvo.filtering.search.backends import choose_backend
from lightning_lvo.records.quotas import in_place_of_draw
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.data.loader_patch import DataLoaderPatch, Loaders
from lightning_lvo.training.data.phases import FITTING
from lightning_lvo.training.data.previews import Previews, find_tokenizer
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.passes import PassResult, PassRunner
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.shards import rows_of_next_shard
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.steps import StepRunner
from lightning_lvo.training.fit.auditing import TrainingContext
from lightning_lvo.training.fit.callback_state import CallbackState
from lightning_lvo.training.fit.discovery import drawn_by_any_rank, wrappers_in
from lightning_lvo.training.fit.settings import Settings
from lightning_lvo.training.fit.wrapping import is_lazy, require_right_guess, wrap_train_data


def _share_with_workers(data: TrainData, loaders: Loaders) -> None:
    """Only workers need shared memory, of which a container may have none to spare."""
    with_workers = [loader for loader in loaders.flat if getattr(loader, "num_workers", 0)]
    try:
        if with_workers:
            data.labels.share()
    except RuntimeError as error:
        if any(loader.persistent_workers for loader in with_workers):
            raise RuntimeError(
                "LVOCallback needs shared memory to reach persistent workers, and there is none left. Enlarge "
                "/dev/shm, or set `persistent_workers=False`."
            ) from error


def _datasets_to_serve(data: TrainData, loaders: Loaders) -> dict[int, Any]:
    """What :class:`DataLoaderPatch` asks for."""
    if not any(wrapper is data.dataset for wrapper in wrappers_in(data.loader.dataset)):
        return {id(data.loader.dataset): data.dataset}
    # Workers that started before the labels were shared have a copy of their own, so the loader's copy starts others.
    running = [loader for loader in loaders.flat if getattr(loader, "_iterator", None) is not None]
    return {} if data.labels.table.is_shared() else {id(loader.dataset): loader.dataset for loader in running}


def _groups_of(data: TrainData, settings: Settings) -> Groups | None:
    if data.fetcher.groups is None:
        groups = settings.groups
        origins = data.labels.samples.origins
        # After a split, the user may well have one id for each sample of the whole.
        if groups is not None and origins is not None and len(data.labels) != len(groups) > origins.max():
            groups = np.asarray(groups, dtype=object)[origins]
        return as_groups(groups, len(data.labels))
    if settings.groups is not None:
        raise ValueError("Both the LVODataset and LVOCallback have `groups`. Give them to one.")
    settings.options.require_room_for_groups()
    return data.fetcher.groups


class FitRun:
    """Lives from ``setup`` to ``teardown``, and writes what it finds to ``results``."""

    def __init__(self, trainer: Any, settings: Settings, results: CallbackState) -> None:
        self.trainer = trainer
        self.settings = settings
        self.results = results
        self.data: TrainData | None = None
        self.embedder: Embedder | None = None
        self.pass_runner: PassRunner | None = None
        self._loaders = Loaders(None)
        self._has_dry_run = False
        self._patch = DataLoaderPatch(trainer, self._wrap)

    def end(self) -> None:
        """Leave the trainer as it was, and the dataset with labels that are worth keeping."""
        self._patch.remove()
        if self.data is not None:
            self.data.fetcher.is_evaluating = None
        data, state = self.data, self.results.state
        if data is not None and state.drawn and data.labels.fingerprint() == state.fingerprint:
            surest = in_place_of_draw(state.changed, state.flagged, data.labels.samples.corrected)
            self._assign(data, replace(state, changed=surest, codes=np.full(len(surest), -1)))

    def _wrap(self, loaders: Loaders) -> dict[int, Any]:
        ranks = Collectives(self.trainer)
        indices = drawn_by_any_rank(ranks, loaders.flat)
        return ranks.run_on_all(lambda: self._use_loaders(loaders, indices))

    def _use_loaders(self, loaders: Loaders, indices: dict[int, np.ndarray]) -> dict[int, Any]:
        """Put the current labels before the loaders' first fetch."""
        data = wrap_train_data(self.trainer, loaders, indices, self.settings, self.data)
        data = replace(data, groups=_groups_of(data, self.settings))
        if not (data.codes >= 0).any():
            raise ValueError("The rows that training draws have no labels. Check the split or the sampler.")
        datasets = _datasets_to_serve(data, loaders)
        _share_with_workers(data, loaders)
        data.fetcher.is_evaluating = self._is_evaluating
        self.data = data
        self.embedder = None
        self._loaders = loaders
        self.results.dataset = data.dataset
        state = self.results.state
        self._assign(data, state if data.labels.fingerprint() == state.fingerprint else State())
        return datasets

    def _is_evaluating(self) -> bool:
        return bool(self.trainer.evaluating or self.trainer.sanity_checking or self.trainer.predicting)

    def _assign(self, data: TrainData, state: State) -> None:
        acting = State() if self.settings.policy.action == "flag" else state
        data.labels.assign(data.rows, acting.changed, acting.codes, acting.seed)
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
        # `log_dir` broadcasts, so every rank must ask for it.
        dirpath = self.settings.dirpath or os.path.join(self.trainer.log_dir or self.trainer.default_root_dir, "lvo")
        state.log_folder, state.run_id = ranks.run_on_rank_zero(lambda _: self._open_log(data, os.fspath(dirpath)))
        self.results.training = TrainingContext(data, self._loaders, self.pass_runner)
        self.embedder = embedder
        self._has_dry_run = False
        return embedder

    def _checked_embedder(self, data: TrainData) -> Embedder:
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
        self._assign(data, results.state)
        settings = self.settings
        choose_backend(settings.options.backend, self.trainer.strategy.root_device, settings.options.n_neighbors)
        runner = StepRunner(self.trainer, self._loaders, data.position)
        return Embedder(runner, data, settings.embed, settings.batch_size, settings.collate_fn)

    def _open_log(self, data: TrainData, dirpath: str) -> tuple[str, str]:
        if "://" in dirpath:
            raise ValueError(f"LVOCallback writes its log to a local folder, not to {dirpath}. Pass a local `dirpath`.")
        if self.pass_runner is None or self.pass_runner.previews.fetcher is not data.fetcher:
            settings = self.settings
            state = self.results.state
            trainer = self.trainer
            owners = [data.fetcher.dataset, data.loader.collate_fn, trainer.datamodule, trainer.lightning_module]
            previews = Previews(data.fetcher, settings.preview, settings.max_previews, find_tokenizer(owners))
            previews.dry_run(int(data.rows[0]))
            start = (Path(dirpath).expanduser().absolute(), data.labels.samples, settings.for_log())
            if state.run_id:
                log = LogWriter.resume(*start, Path(state.log_folder), state.run_id, state.last_pass)
            else:
                log = LogWriter.start(*start)
            self.pass_runner = PassRunner(settings.options, settings.policy, log, previews)
        return str(self.pass_runner.log.folder), self.pass_runner.log.run_id

    def dry_run(self) -> None:
        """Refuse a module that cannot be embedded, or a job that cannot fit, before the first batch trains."""
        embedder = self.prepare()
        if not self._has_dry_run and not is_lazy(self.trainer.lightning_module):
            Collectives(self.trainer).run_on_all(lambda: self._dry_run(embedder))
        self._has_dry_run = True

    def _dry_run(self, embedder: Embedder) -> None:
        data = embedder.reader.data
        require_right_guess(embedder.runner, data)
        width = embedder.dry_run()
        if self.trainer.is_global_zero:
            rows = len(data.rows)
            require_memory(rows, width, len(data.labels.classes), self.settings.options, extra_bytes=4 * rows * width)

    def run_pass(self) -> PassResult | None:
        """The pass of this epoch; None if it has none, or has had it."""
        moment = [self.trainer.current_epoch, self.trainer.global_step]
        if (moment[0] + 1) % self.settings.policy.every_n_epochs or moment == self.results.state.last_pass:
            return None
        embedder = self.prepare()
        data = embedder.reader.data
        started = time.perf_counter()
        state = replace(self.results.state, last_pass=moment)
        ranks = Collectives(self.trainer)
        rows = data.rows if self.settings.full_passes else rows_of_next_shard(data, state)
        embeddings = embedder(rows)
        result = ranks.run_on_rank_zero(
            lambda runner: cast(PassRunner, self.pass_runner).run(data, embeddings, state, started, runner)
        )
        self._assign(data, result.state)
        self.results.state = result.state
        self.results.report = result.report or self.results.report
        return result
