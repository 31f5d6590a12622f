"""The callback: when a pass runs, and how its outcome reaches the dataset, the logger and the checkpoint."""

import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback

from lightning_lvo import _compat
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.records.remote import is_remote
from lightning_lvo.training.data.fetcher import fetcher_of
from lightning_lvo.training.data.label_store import Phase
from lightning_lvo.training.data.loaders.loader_patch import DataLoaderPatch, Loaders, LoaderWrapper
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.distributed.spawn import SpawnResultFile
from lightning_lvo.training.runs.auditing import audit_and_report
from lightning_lvo.training.runs.callback_state import CallbackState
from lightning_lvo.training.runs.dataset_run import DatasetRun
from lightning_lvo.training.runs.heads import head_name, require_own_labels
from lightning_lvo.training.runs.run import Run
from lightning_lvo.training.runs.streams.run import StreamRun, is_stream
from lightning_lvo.training.settings import Settings

# Lightning sets the last two, which would bring the whole module along. What else a subclass keeps is pickled.
_NOT_PICKLED = ("_settings", "_kept", "_spawn_file", "_run", "_patch", "_is_evaluating", "log", "log_dict")

if TYPE_CHECKING or find_spec("pytorch_lightning") is None:
    _Base = Callback
else:
    import pytorch_lightning

    class _Base(Callback, pytorch_lightning.Callback):
        """The two packages are separate copies, and each one's Trainer rejects the other's Callback."""


class LVOCallback(_Base):
    """Finds the wrong labels of the training set while the model trains, and masks, relabels or only flags them.

    Args:
        action: ``"mask"``, ``"relabel"`` or ``"flag"`` (log only).
        embed: By default the input of the classifier, as your own step runs it. Or the name of a layer, for its
            output; or a callable ``(module, batch) -> tensor``.
        start_epoch: Passes after earlier epochs only log.
        every_n_epochs: Epochs between passes.
        every_n_train_steps: Steps between passes, in place of epochs. For a stream, the length of a window.
        task: ``"multiclass"``, ``"multilabel"``, ``"regression"``, ``"token"``, ``"detection"`` or
            ``"segmentation"``; by default what the loss and its
            target show.
        annotations: Several answers for each sample, as for `find_consensus`. Training gets their consensus.
        pseudo_label: Whether to serve unlabeled rows with their prediction once it is sure. Until then they are masked.
        dirpath: The folder of the run log, or its URL; by default ``lvo`` in the trainer's log directory.
        min_confidence: Under ``"relabel"``, a suggestion less probable than this is masked instead, as are all
            while the features predict fewer labels than this rightly.
        budget: See `find_noisy_labels`.
        threshold: See `find_noisy_labels`.
        n_neighbors: See `find_noisy_labels`.
        alpha: See `find_noisy_labels`.
        metric: See `find_noisy_labels`.
        sigma: See `find_noisy_labels`.
        backend: See `find_noisy_labels`.
        search: See `find_noisy_labels`.
        noise_rate: The share of the labels that are wrong, if you know it. That many are flagged and acted on.
        preview: A callable from a row number to a text or a picture for the report; by default the sample's own.
        max_previews: How many of the worst samples get a preview, each with three neighbors. By default 400
            pictures, or every flagged text.
        batch_size: The batch size of the embedding pass; by default it follows the training loader's.
        collate_fn: The collate function of the embedding pass; by default the training loader's.
        label_key: The label's position, key or attribute in an item; by default the part that the loss uses.
            For a model with several heads, add one callback for each label.
        id_key: The part of an item, the column, or a callable from an item that gives a sample's lasting id. By
            default an id column, a file's path, a frame's index, or the row before any split.
        corrections: Your decisions, as a file or as a dict from row or path to label. Training gets those labels, and
            they improve the scores of all the other rows.
        groups: One source id for each training sample. A label is judged without its whole group.
        full_passes: Whether to embed the training set after every epoch. By default, passes become ever rarer.
        features: An (n, d) array, or the path of one, in the rows of the training set: features from a model that
            never saw these labels.
        encoder: Computes such features from each sample's picture or text: a model's name on the Hugging Face hub,
            which is downloaded, or its folder; or a callable from a list of PIL images or strings to vectors.
        initial_pass: Whether to try the model's own features before its first step.
        audit: Whether to judge the validation and test labels too, at the end of ``fit`` and of ``test``.
        verbose: Whether to print a line for each pass.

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
        metric: str = "auto",
        sigma: float | None = None,
        backend: str = "auto",
        search: str = "auto",
        noise_rate: float | None = None,
        preview: Callable[[int], Any] | None = None,
        max_previews: int | None = None,
        batch_size: int | None = None,
        collate_fn: Callable[..., Any] | None = None,
        verbose: bool = True,
        label_key: int | str | tuple[int | str, ...] | None = None,
        corrections: str | os.PathLike[str] | dict[Any, Any] | None = None,
        groups: Any = None,
        full_passes: bool = False,
        audit: bool = True,
        features: Any = None,
        encoder: str | os.PathLike[str] | Callable[..., Any] | None = None,
        initial_pass: bool = True,
        id_key: int | str | tuple[int | str, ...] | Callable[[Any], Any] | None = None,
        task: str | None = None,
        annotations: Any = None,
        pseudo_label: bool = False,
        every_n_train_steps: int | None = None,
    ) -> None:
        self._settings = Settings.from_arguments(locals())
        self._start(CallbackState(), SpawnResultFile())

    def _start(self, results: CallbackState, spawn_file: SpawnResultFile) -> None:
        self._kept = results
        self._spawn_file = spawn_file
        self._run: Run | None = None
        self._patch: DataLoaderPatch | None = None
        self._is_evaluating = False

    def __getstate__(self) -> dict[str, Any]:
        stored = {
            "arguments": self._settings.to_arguments(),
            "results": self._results.to_stored(),
            "spawn_address": self._spawn_file.address(),
        }
        return {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED} | {"_lvo": stored}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = dict(_compat.callback_pickle(attributes))
        stored = attributes.pop("_lvo")
        vars(self).update(attributes)
        self._settings = Settings.from_arguments(stored["arguments"])
        self._start(CallbackState.from_stored(stored["results"]), SpawnResultFile(stored["spawn_address"]))

    @property
    def _results(self) -> CallbackState:
        received = self._spawn_file.receive()
        if received is not None:
            self._kept = CallbackState.from_stored(received)
        return self._kept

    @property
    def report(self) -> LabelReport | None:
        """The flags and scores, averaged over all passes, in rows of `dataset`; None before the first pass.

        On a stream it covers the latest window of this rank, and the log covers all.
        """
        return self._results.report

    @report.setter
    def report(self, report: LabelReport | None) -> None:
        self._results.report = report

    @property
    def audits(self) -> dict[str, LabelReport]:
        """The reports on the ``"validation"`` and ``"test"`` labels, each in its own dataset's rows."""
        return self._results.audits

    @property
    def dataset(self) -> LVODataset | None:
        """The wrapper that training draws from; None before training starts."""
        return self._results.dataset

    @property
    def log_dir(self) -> Path | str | None:
        """The folder that the run log is in, or its URL as a string; None before training starts."""
        folder = self._results.state.log_folder
        return folder if is_remote(folder) else Path(folder) if folder else None

    @property
    def state_key(self) -> str:
        """The key of this callback's state in a checkpoint. It names the label only if the trainer has several."""
        # The Trainer asks for distinct keys before any hook has told a callback whether it is alone.
        is_alone = self._settings.label_key is None or self._results.head == ""
        return super().state_key if is_alone else f"{super().state_key}[{head_name(self._settings.label_key)}]"

    def state_dict(self) -> dict[str, Any]:
        return self._results.state.to_checkpoint()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        results = self._results
        results.state = State.from_checkpoint(state_dict)
        results.is_from_checkpoint = bool(results.state.fingerprint) and not self._is_evaluating
        if self._run is not None:
            self._run.forget_checks()

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        heads = [callback for callback in trainer.callbacks if isinstance(callback, LVOCallback)]
        require_own_labels([head._settings.label_key for head in heads])
        self._results.head = head_name(self._settings.label_key) if len(heads) > 1 else ""
        if stage == "fit":
            self._start_fit(trainer, heads or [self])
        else:
            self._is_evaluating = True  # A checkpoint that it loads is not one that the next fit resumes.
            self._set_phase(Phase.EVALUATING)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._running().start_training()

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._running().before_batch()

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._running().after_batch()

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        run = self._running()
        run.after_epoch()
        if run.recorder.metrics:
            pl_module.log_dict(run.recorder.metrics, sync_dist=True, reduce_fx="max")
            run.recorder.metrics = {}

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        run = self._running()
        run.finish_training()
        if trainer.val_dataloaders is not None and self.report is not None:
            audit_and_report(trainer, "validation", self._results, self._settings)
        if self._settings.verbose and trainer.is_global_zero and self.report is not None:
            run.recorder.say(run.closing_line(self.report))

    def on_test_end(self, trainer: Any, pl_module: Any) -> None:
        audit_and_report(trainer, "test", self._results, self._settings)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._results.is_from_checkpoint = False
        self._end()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._end()
        if trainer.local_rank == 0:
            self._spawn_file.send(self._results.to_stored())

    def _start_fit(self, trainer: Any, heads: list["LVOCallback"]) -> None:
        self._end()
        results = self._results
        is_earlier = [trainer.current_epoch, trainer.global_step] < results.state.last_pass
        if not results.is_from_checkpoint and (is_earlier or trainer.global_step == trainer.current_epoch == 0):
            results.start_over()  # A new trainer starts a new run.
        self._run = DatasetRun(trainer, self._settings, results)
        if self is heads[0]:  # The heads train on the same batches, so the first serves those for all.
            self._patch = DataLoaderPatch(trainer, partial(self._serve, heads[1:]))

    def _serve(self, others: list["LVOCallback"], loaders: Loaders) -> LoaderWrapper:
        return self._run_for(loaders).serve(loaders, [other._run_for(loaders) for other in others])

    def _run_for(self, loaders: Loaders) -> Run:
        """Return the kind of run that suits the training loaders. Only they show which kind that is."""
        run, kind = self._running(), StreamRun if is_stream(loaders) else DatasetRun
        if not isinstance(run, kind):
            run.close()
            run = self._run = kind(run.trainer, self._settings, self._results)
        return run

    def _running(self) -> Run:
        assert self._run is not None  # Lightning calls `setup` before any training hook.
        return self._run

    def _end(self) -> None:
        """Let go of everything that belongs to one call of the trainer."""
        if self._patch is not None:
            self._patch.remove()
        if self._run is not None:
            self._run.close()
        self._set_phase(Phase.FITTED)
        self._run = self._patch = None
        self._is_evaluating = False

    def _set_phase(self, phase: int) -> None:
        if self.dataset is not None:
            fetcher_of(self.dataset).labels.phase = phase
