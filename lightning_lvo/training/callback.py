"""The callback: when a pass runs, and how its outcome reaches the dataset, the logger and the checkpoint."""

import time
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from lightning.pytorch import Callback
from tqdm.auto import tqdm

from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.training.data.loaders import Feed, LoaderWatch, find_feed, require_feed
from lightning_lvo.training.decisions.passes import COUNTS, Judge, Outcome
from lightning_lvo.training.decisions.policy import Policy
from lightning_lvo.training.decisions.state import State
from lightning_lvo.training.embedded import Embedded
from lightning_lvo.training.embedding.embedding import Embedder
from lightning_lvo.training.pickles import upgraded_callback
from lightning_lvo.training.ranks import Team
from lightning_lvo.training.setup import Settings, enforce, log_folder, open_judge, rehearsed_embedder, state_for

if TYPE_CHECKING or find_spec("pytorch_lightning") is None:
    _Base = Callback
else:
    import pytorch_lightning

    class _Base(Callback, pytorch_lightning.Callback):
        """The two packages are separate copies, and each one's Trainer rejects the other's Callback."""


class LVOCallback(_Base):
    """After each epoch, finds the wrong labels of an :class:`LVODataset` and masks, relabels or only flags them.

    Args:
        action: ``"mask"``, ``"relabel"`` or ``"flag"`` (log only).
        embed: By default the input of the last ``Linear`` layer that the forward pass runs. Or the name of a layer,
            for its output; or a callable ``(module, batch) -> tensor``.
        start_epoch: Passes after earlier epochs only log.
        every_n_epochs: Epochs between passes.
        dirpath: The folder of the run log; by default ``lvo`` in the trainer's log directory.
        min_confidence: Under ``"relabel"``, a suggestion less probable than this is masked instead.
        budget, threshold, n_neighbors, alpha, metric, sigma, backend, search: See :func:`find_noisy_labels`.
        noise_rate: The share of the labels that are wrong, if you know it. That many are flagged and acted on.
        preview: A callable from a row number to a text or a picture for the report; by default the sample's own.
        max_previews: How many of the worst samples get a preview, each with three neighbors.
        batch_size: The batch size of the embedding pass; by default it follows the training loader's.
        collate_fn: The collate function of the embedding pass; by default the training loader's.
        verbose: Whether to print a line for each pass.

    Attributes:
        report: The :class:`LabelReport` of the run so far, in rows of the ``LVODataset``; None before the first pass.

    Raises:
        ValueError: If an option is out of range; and before the first epoch, if the run cannot be served.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(callbacks=[LVOCallback("relabel")], logger=False)
    """

    def __init__(
        self,
        action: str = "mask",
        *,
        embed: str | Callable[..., torch.Tensor] | None = None,
        start_epoch: int = 0,
        every_n_epochs: int = 1,
        dirpath: str | Path | None = None,
        min_confidence: float = 0.9,
        budget: int | float | None = None,
        threshold: float | None = None,
        n_neighbors: int = 15,
        alpha: float = 0.9,
        metric: str = "cosine",
        sigma: float | None = None,
        backend: str = "auto",
        search: str = "auto",
        noise_rate: float | None = None,
        preview: Callable[[int], Any] | None = None,
        max_previews: int = 400,
        batch_size: int | None = None,
        collate_fn: Callable[..., Any] | None = None,
        verbose: bool = True,
    ) -> None:
        options = Options(budget, threshold, n_neighbors, alpha, metric, sigma, backend, search, noise_rate)
        policy = Policy(action, start_epoch, every_n_epochs, min_confidence)
        self._settings = Settings(
            options, policy, embed, dirpath, preview, max_previews, batch_size, collate_fn, verbose
        )
        self.report: LabelReport | None = None
        self._state = State()
        self._from_checkpoint = False
        self._watch: LoaderWatch | None = None
        self._embedder: Embedder | None = None
        self._judge: Judge | None = None
        self._metrics: dict[str, float] = {}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(upgraded_callback(attributes))

    @property
    def log_dir(self) -> Path | None:
        """The folder that the run log is in; None before training starts."""
        return Path(self._state.log_folder) if self._state.log_folder else None

    def state_dict(self) -> dict[str, Any]:
        return self._state.to_checkpoint()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = State.from_checkpoint(state_dict)
        self._from_checkpoint, self._embedder = bool(self._state.fingerprint), None

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        if sum(isinstance(callback, LVOCallback) for callback in trainer.callbacks) > 1:
            raise ValueError("The trainer has several LVOCallbacks, which would undo each other's work. Keep one.")
        self._end_fit()
        if not self._from_checkpoint and [trainer.current_epoch, trainer.global_step] < self._state.last_pass:
            self._state, self.report = State(), None  # A new trainer starts a new run.
        self._watch = LoaderWatch(trainer, self._notice_loader)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._prepare(trainer)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._prepare(trainer)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if trainer.is_last_batch:  # A step checkpoint on this batch is written before on_train_epoch_end.
            self._run_pass(trainer)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._run_pass(trainer)
        if self._metrics:
            pl_module.log_dict(self._metrics, sync_dist=True, reduce_fx="max")
            self._metrics = {}

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._from_checkpoint = False
        self._end_fit()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            self._end_fit()

    def _end_fit(self) -> None:
        """Let go of everything that belongs to one call of ``fit``."""
        if self._watch is not None:
            self._watch.remove()
        self._watch, self._embedder, self._judge, self._metrics = None, None, None, {}

    def _notice_loader(self, loader: Any) -> None:
        """Put the labels in force before the loader's first fetch. An error waits for a hook that all ranks run."""
        self._embedder = None
        try:
            feed = find_feed(loader)
        except ValueError:
            return
        if feed is not None:
            enforce(
                feed, self._state if feed.labels.fingerprint() == self._state.fingerprint else State(), self._settings
            )

    def _adopt(self, trainer: Any) -> Embedder:
        feed = require_feed(trainer.train_dataloader)
        state = state_for(feed, self._state, self._from_checkpoint)
        if state is not self._state:
            self._state, self._judge, self.report = state, None, None
        self._from_checkpoint = False
        enforce(feed, state, self._settings)
        return rehearsed_embedder(trainer, feed, self._settings)

    def _open_log(self, feed: Feed, dirpath: str) -> tuple[str, str]:
        if self._judge is None or self._judge.previews.source is not feed.source:
            self._judge = open_judge(feed, self._state, self._settings, dirpath)
        return str(self._judge.log.folder), self._judge.log.run_id

    def _prepare(self, trainer: Any) -> Embedder:
        """Set up for the training loader, once for each that Lightning builds."""
        if self._embedder is None:
            team = Team(trainer)
            embedder = team.together(lambda: self._adopt(trainer))
            if len(set(team.exchange((self._state.fingerprint, embedder.feed.identity())))) > 1:
                raise ValueError(
                    "The ranks train on different data, so they cannot share one verdict. Build the same dataset on "
                    "each rank (seed any noise and any random_split), and let the sampler divide it."
                )
            dirpath = log_folder(trainer, self._settings)
            self._state.log_folder, self._state.run_id = team.lead(lambda _: self._open_log(embedder.feed, dirpath))
            self._embedder = embedder
        return self._embedder

    def _run_pass(self, trainer: Any) -> None:
        moment = [trainer.current_epoch, trainer.global_step]
        if (trainer.current_epoch + 1) % self._settings.policy.every_n_epochs or moment == self._state.last_pass:
            return
        embedder, team, started = self._prepare(trainer), Team(trainer), time.perf_counter()
        feed, judge, state = embedder.feed, self._judge, replace(self._state, last_pass=moment)
        vectors, opinions = team.together(embedder)
        embeddings = Embedded(feed.rows, team.collect(vectors), team.collect(opinions))
        outcome = team.lead(lambda runner: cast(Judge, judge).run(feed, embeddings, state, started, runner))
        enforce(feed, outcome.state, self._settings)
        if self._settings.verbose and trainer.is_global_zero:
            self._print(outcome)
        self._state = outcome.state
        if outcome.report is not None:
            self.report = outcome.report
            self._metrics = {f"lvo/{name}": float(outcome.entry[name]) for name in (*COUNTS, "noise_rate", "seconds")}

    def _print(self, outcome: Outcome) -> None:
        if self.report is None and outcome.report is not None:
            tqdm.write(f"LVO search: {outcome.entry['search']}; log: {self.log_dir}")
        tqdm.write(outcome.line())
