"""One call of ``fit``: it sets up for each training loader, and carries out the passes."""

import os
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from lightning_lvo.filtering.inputs import Groups, as_groups
from lightning_lvo.filtering.memory import require_memory
from lightning_lvo.filtering.search.backends import choose_backend
from lightning_lvo.records.quotas import in_place_of_draw
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.adoption import adopt, is_lazy, require_right_guess
from lightning_lvo.training.auditing import Training
from lightning_lvo.training.data.handover import Handover, Loaders
from lightning_lvo.training.data.loaders import Feed, drawn_by_any_rank, wrappers_in
from lightning_lvo.training.data.phases import FITTING
from lightning_lvo.training.data.previews import Previews, find_tokenizer
from lightning_lvo.training.decisions.passes import Judge, Outcome
from lightning_lvo.training.decisions.state import State
from lightning_lvo.training.decisions.turns import rows_in_turn
from lightning_lvo.training.embedding.embedding import Embedder
from lightning_lvo.training.embedding.steps import Stage
from lightning_lvo.training.ranks import Team
from lightning_lvo.training.results import Results
from lightning_lvo.training.settings import Settings


def _share_with_workers(feed: Feed, loaders: Loaders) -> None:
    """Only workers need shared memory, of which a container may have none to spare."""
    with_workers = [loader for loader in loaders.flat if getattr(loader, "num_workers", 0)]
    try:
        if with_workers:
            feed.labels.share()
    except RuntimeError as error:
        if any(loader.persistent_workers for loader in with_workers):
            raise RuntimeError(
                "LVOCallback needs shared memory to reach persistent workers, and there is none left. Enlarge "
                "/dev/shm, or set `persistent_workers=False`."
            ) from error


def _datasets_to_serve(feed: Feed, loaders: Loaders) -> dict[int, Any]:
    """What :class:`Handover` asks for."""
    if not any(wrapper is feed.dataset for wrapper in wrappers_in(feed.loader.dataset)):
        return {id(feed.loader.dataset): feed.dataset}
    # Workers that started before the labels were shared have a copy of their own, so the loader's copy starts others.
    running = [loader for loader in loaders.flat if getattr(loader, "_iterator", None) is not None]
    return {} if feed.labels.table.is_shared() else {id(loader.dataset): loader.dataset for loader in running}


def _groups_of(feed: Feed, settings: Settings) -> Groups | None:
    if feed.source.groups is None:
        groups = settings.groups
        origins = feed.labels.samples.origins
        # After a split, the user may well have one id for each sample of the whole.
        if groups is not None and origins is not None and len(feed.labels) != len(groups) > origins.max():
            groups = np.asarray(groups, dtype=object)[origins]
        return as_groups(groups, len(feed.labels))
    if settings.groups is not None:
        raise ValueError("Both the LVODataset and LVOCallback have `groups`. Give them to one.")
    settings.options.require_room_for_groups()
    return feed.source.groups


class Run:
    """Lives from ``setup`` to ``teardown``, and writes what it finds to ``results``."""

    def __init__(self, trainer: Any, settings: Settings, results: Results) -> None:
        self.trainer = trainer
        self.settings = settings
        self.results = results
        self.feed: Feed | None = None
        self.embedder: Embedder | None = None
        self.judge: Judge | None = None
        self._loaders = Loaders(None)
        self._is_rehearsed = False
        self._handover = Handover(trainer, self._adopt)

    def end(self) -> None:
        """Leave the trainer as it was, and the dataset with labels that are worth keeping."""
        self._handover.remove()
        feed, state = self.feed, self.results.state
        if feed is not None and state.drawn and feed.labels.fingerprint() == state.fingerprint:
            surest = in_place_of_draw(state.changed, state.flagged, feed.labels.samples.corrected)
            self._enforce(feed, replace(state, changed=surest, codes=np.full(len(surest), -1)))

    def _adopt(self, loaders: Loaders) -> dict[int, Any]:
        team = Team(self.trainer)
        indices = drawn_by_any_rank(team, loaders.flat)
        return team.together(lambda: self._take_up(loaders, indices))

    def _take_up(self, loaders: Loaders, indices: dict[int, np.ndarray]) -> dict[int, Any]:
        """Put the labels in force before the loaders' first fetch."""
        feed = adopt(self.trainer, loaders, indices, self.settings, self.feed)
        feed = replace(feed, groups=_groups_of(feed, self.settings))
        if not (feed.codes >= 0).any():
            raise ValueError("The rows that training draws have no labels. Check the split or the sampler.")
        datasets = _datasets_to_serve(feed, loaders)
        _share_with_workers(feed, loaders)
        self.feed = feed
        self.embedder = None
        self._loaders = loaders
        self.results.dataset = feed.dataset
        state = self.results.state
        self._enforce(feed, state if feed.labels.fingerprint() == state.fingerprint else State())
        return datasets

    def _enforce(self, feed: Feed, state: State) -> None:
        acting = State() if self.settings.policy.action == "flag" else state
        feed.labels.enforce(feed.rows, acting.changed, acting.codes, acting.seed)
        feed.labels.phase = FITTING

    def prepare(self) -> Embedder:
        """Check the data against the state and across the ranks, and open the log; once for each training loader."""
        if self.embedder is not None:
            return self.embedder
        if self.feed is None and self._adopt(Loaders(self.trainer.train_dataloader)):
            raise ValueError(
                "The training loader was built before LVOCallback was set up, so it cannot wrap the data. Put "
                "LVOCallback first among the callbacks, or wrap the training set in LVODataset."
            )
        feed = cast(Feed, self.feed)
        team = Team(self.trainer)
        embedder = team.together(lambda: self._checked_embedder(feed))
        state = self.results.state
        if len(set(team.exchange((state.fingerprint, feed.identity())))) > 1:
            raise ValueError(
                "The ranks train on different data, so they cannot share one verdict. Build the same dataset on "
                "each rank (seed any noise and any random_split), and let the sampler divide it."
            )
        # `log_dir` broadcasts, so every rank must ask for it.
        dirpath = self.settings.dirpath or os.path.join(self.trainer.log_dir or self.trainer.default_root_dir, "lvo")
        state.log_folder, state.run_id = team.lead(lambda _: self._open_log(feed, os.fspath(dirpath)))
        self.results.training = Training(feed, self._loaders, self.judge)
        self.embedder = embedder
        self._is_rehearsed = False
        return embedder

    def _checked_embedder(self, feed: Feed) -> Embedder:
        results = self.results
        fingerprint = feed.labels.fingerprint()
        if fingerprint != results.state.fingerprint:
            if results.is_from_checkpoint:
                raise ValueError(
                    "The checkpoint's LVOCallback state is from another dataset: the number of samples or their "
                    "labels differ. Resume with the same data, or load only the weights with `load_from_checkpoint`."
                )
            if results.state.last_pass:
                warnings.warn("The training data has changed, so LVOCallback starts a new log.", stacklevel=2)
            results.start_over(fingerprint)
            self.judge = None
        results.is_from_checkpoint = False
        self._enforce(feed, results.state)
        settings = self.settings
        choose_backend(settings.options.backend, self.trainer.strategy.root_device, settings.options.n_neighbors)
        stage = Stage(self.trainer, self._loaders, feed.position)
        return Embedder(stage, feed, settings.embed, settings.batch_size, settings.collate_fn)

    def _open_log(self, feed: Feed, dirpath: str) -> tuple[str, str]:
        if "://" in dirpath:
            raise ValueError(f"LVOCallback writes its log to a local folder, not to {dirpath}. Pass a local `dirpath`.")
        if self.judge is None or self.judge.previews.source is not feed.source:
            settings = self.settings
            state = self.results.state
            trainer = self.trainer
            owners = [feed.source.dataset, feed.loader.collate_fn, trainer.datamodule, trainer.lightning_module]
            previews = Previews(feed.source, settings.preview, settings.max_previews, find_tokenizer(owners))
            previews.rehearse(int(feed.rows[0]))
            start = (Path(dirpath).expanduser().absolute(), feed.labels.samples, settings.for_log())
            if state.run_id:
                log = LogWriter.resume(*start, Path(state.log_folder), state.run_id, state.last_pass)
            else:
                log = LogWriter.start(*start)
            self.judge = Judge(settings.options, settings.policy, log, previews)
        return str(self.judge.log.folder), self.judge.log.run_id

    def rehearse(self) -> None:
        """Refuse a module that cannot be embedded, or a job that cannot fit, before the first batch trains."""
        embedder = self.prepare()
        if not self._is_rehearsed and not is_lazy(self.trainer.lightning_module):
            Team(self.trainer).together(lambda: self._rehearse(embedder))
        self._is_rehearsed = True

    def _rehearse(self, embedder: Embedder) -> None:
        feed = embedder.reader.feed
        require_right_guess(embedder.stage, feed)
        width = embedder.rehearse()
        if self.trainer.is_global_zero:
            rows = len(feed.rows)
            require_memory(rows, width, len(feed.labels.classes), self.settings.options, extra_bytes=4 * rows * width)

    def run_pass(self) -> Outcome | None:
        """The pass of this epoch; None if it has none, or has had it."""
        moment = [self.trainer.current_epoch, self.trainer.global_step]
        if (moment[0] + 1) % self.settings.policy.every_n_epochs or moment == self.results.state.last_pass:
            return None
        embedder = self.prepare()
        feed = embedder.reader.feed
        started = time.perf_counter()
        state = replace(self.results.state, last_pass=moment)
        team = Team(self.trainer)
        rows = feed.rows if self.settings.full_passes else rows_in_turn(feed, state)
        embedded = embedder(rows)
        outcome = team.lead(lambda runner: cast(Judge, self.judge).run(feed, embedded, state, started, runner))
        self._enforce(feed, outcome.state)
        self.results.state = outcome.state
        self.results.report = outcome.report or self.results.report
        return outcome
