"""What the callback asks of a run, whether training reads a map-style dataset or a stream."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.runtime.progress import shown_by
from lightning_lvo.training.data.content import ContentReader, find_tokenizer
from lightning_lvo.training.data.loaders.loader_patch import Loaders, LoaderWrapper
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.data.samples.randomness import isolated_randomness
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.lightning_internals import ends_after_tuning
from lightning_lvo.training.runs.callback_state import CallbackState
from lightning_lvo.training.runs.console import bar_of
from lightning_lvo.training.runs.recorder import Recorder
from lightning_lvo.training.settings import Settings


class Run(ABC):
    """One call of ``fit``. The callback calls the same methods on every rank, and the run writes to ``results``."""

    def __init__(self, trainer: Any, settings: Settings, results: CallbackState) -> None:
        self.trainer = trainer
        self.settings = settings
        self.results = results
        self.recorder = Recorder(trainer, settings, results.head or "")
        self.loaders = Loaders(None)

    @property
    def ranks(self) -> Collectives:
        """The trainer's processes."""
        return Collectives(self.trainer)

    @property
    def is_tuning(self) -> bool:
        """Whether a ``Tuner`` is at work. For its trials it takes the callbacks off the trainer."""
        is_attached = any(getattr(callback, "_run", None) is self for callback in self.trainer.callbacks)
        return not is_attached or ends_after_tuning(self.trainer)

    def content_of(self, data: TrainData) -> ContentReader:
        """Return what reads the picture or the text of each row of ``data``."""
        loader, trainer = self.loaders.flat[data.position], self.trainer
        owners = [
            data.fetcher.dataset,
            getattr(loader, "collate_fn", None),
            trainer.datamodule,
            trainer.lightning_module,
        ]
        return ContentReader(data.fetcher, self.settings.preview, find_tokenizer([*owners, loader]))

    def previews_of(self, data: TrainData, unaugmented: Callable[[int], Any] | None = None) -> Previews:
        """Return what makes the previews of ``data``. One is made now, so that a faulty ``preview`` fails early."""
        previews = Previews(self.content_of(data), self.settings.max_previews, unaugmented)
        previews.dry_run(int(data.rows[0]))
        return previews

    def loaders_read_by_passes(self) -> list[Any]:
        """Return the loaders whose datasets a pass reads, and whose own generators it must therefore put back."""
        return self.loaders.flat

    @contextmanager
    def in_a_pass(self, survives_errors: bool) -> Iterator[None]:
        """Keep the work inside from drawing the user's random numbers, and show its progress.

        Args:
            survives_errors: Whether an error only costs this pass and a warning. It should once the set-up has been
                shown to work. Before that, the user needs to see the error.
        """
        try:
            with isolated_randomness(self.trainer, self.loaders_read_by_passes()), shown_by(bar_of(self.trainer)):
                yield
        except Exception as error:
            if not survives_errors:
                raise
            warn(f"LVOCallback skips this pass and keeps the current labels, after {type(error).__name__}: {error}")

    @abstractmethod
    def serve(self, loaders: Loaders, others: list[Any]) -> LoaderWrapper:
        """Take up training loaders that have not started yet. Return what makes each serve the current labels.

        With several heads, only the first run is asked, and it takes them up for the ``others`` too.
        """

    @abstractmethod
    def start_training(self) -> None:
        """Finish the set-up, now that the trainer has all its loaders."""

    def before_batch(self) -> None:  # noqa: B027
        """Do what had to wait until the module's own hooks had made it ready for a step."""

    def after_batch(self) -> None:  # noqa: B027
        """Run the pass that is due after this batch, if there is one."""

    @abstractmethod
    def after_epoch(self) -> None:
        """Run the pass that is due after this epoch, if there is one."""

    @abstractmethod
    def finish_training(self) -> None:
        """Judge what is left, and tell the user if the run checked or changed no label."""

    @abstractmethod
    def closing_line(self, report: LabelReport) -> str:
        """Return the line that sums up the whole run, whose latest ``report`` this is."""

    def forget_checks(self) -> None:  # noqa: B027
        """Check the data against the state again before the next pass, since another state has been loaded."""

    def close(self) -> None:
        """Let go of the trainer, also after an error."""
        self.recorder.close()
