"""Finds how to get a vector for each sample of a batch that depends neither on chance nor on the other samples."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.runtime.memory import is_out_of_memory
from lightning_lvo.training.data.samples.items import LabelKey
from lightning_lvo.training.data.samples.randomness import random_state
from lightning_lvo.training.embedding.hooks import HOW_TO_EMBED, FeatureHook, as_vectors, pooled
from lightning_lvo.training.embedding.steps import Step, StepRunner, forward_calls, own_step

# Rounding alone makes two runs of one sample differ by at most this share of what two samples do.
_ROUNDING = 1e-3
# Beyond this, the vectors say more about chance or the batch than about their sample.
_MAX_VARIATION = 0.5
# Beyond this, `forward` sees other input than the step gives it, such as input that is not normalized.
_MAX_INPUT_MISMATCH = 4.0
# A step that draws random numbers may augment only now and then.
_RUNS_IF_RANDOM = 8


@dataclass(frozen=True)
class FeatureExtractor:
    """Runs ``step``, and takes the input of the classifier ``head`` or the output of the user's ``layer``.

    With ``is_folded``, each sample has several rows there, such as the frames of a clip, and their mean is taken.
    """

    step: Step
    head: FeatureHook | None
    layer: nn.Module | None = None
    is_folded: bool = False

    def run(self, runner: StepRunner, batch: Any, count: int) -> Tensor:
        """Return one vector for each of the ``count`` samples of a collated ``batch``."""
        # Other views, or other loaders' samples, may follow the batch's own.
        vectors = self._taken(runner, batch, lambda *inputs: pooled(*inputs)[: None if self.is_folded else count])
        if self.is_folded:
            rows = as_vectors(vectors, len(vectors))
            return rows.reshape(count, len(rows) // count, rows.shape[1]).mean(1)
        return as_vectors(vectors, count)

    def states(self, runner: StepRunner, batch: Any) -> Any:
        """Return the features of a collated ``batch`` before any pooling, with the channels last."""
        return self._taken(runner, batch, lambda inputs, is_first: inputs.movedim(1 if is_first else -1, -1).clone())

    def _taken(self, runner: StepRunner, batch: Any, from_head: Callable[[Tensor, bool], Tensor]) -> Any:
        taken: dict[str, Any] = {}

        def at_head(inputs: Tensor, channels_first: bool) -> None:
            if self.layer is None:
                taken["vectors"] = from_head(inputs, channels_first)
            if "vectors" in taken:
                runner.stop()

        def at_layer(_: nn.Module, __: Any, output: Any) -> None:
            taken["vectors"] = output.clone() if isinstance(output, Tensor) else output  # A ReLU may work in place.

        with ExitStack() as hooks:
            if self.layer is not None:
                hooks.enter_context(self.layer.register_forward_hook(at_layer))
            if self.head is not None:
                hooks.enter_context(self.head.listening(at_head))
            try:
                runner.run(self.step, batch)
            except Exception:  # Without gradients, the end of a step may well fail.
                if "vectors" not in taken:
                    raise
        if "vectors" not in taken:
            raise LookupError(f"{self.step.name} does not run the layer to embed from")
        return taken["vectors"]


def named_layer(module: nn.Module, name: str) -> nn.Module:
    """Return the layer of ``module`` that ``embed`` names, or raise an error that lists some layers."""
    with suppress(AttributeError):
        return module.get_submodule(name)
    names = [known for known, _ in module.named_modules() if known]
    raise ValueError(f"embed={name!r} is not a layer of the module. Its last layers are {names[-12:]}.")


def _distance(first: Tensor, second: Tensor) -> float:
    """Return how far the same rows of two runs lie apart, as a share of how far different rows of the first do."""
    if first.shape != second.shape:
        return np.inf
    apart = float((first - second).square().mean())
    spread = 2 * float(first.var(0, correction=0).mean()) + 1e-10 * float(first.square().mean())
    return apart / spread if apart > 0 and spread > 0 else 0.0  # NaN counts as 0: the pass will report it.


@dataclass(frozen=True)
class Trial:
    """The result of trying an extractor on a few items.

    Attributes:
        vectors: The items' vectors.
        variation: How much the vectors change when the items run again in another order, as ``_distance`` measures.
        is_random: Whether the step drew random numbers.
    """

    extractor: FeatureExtractor
    vectors: Tensor
    variation: float
    is_random: bool

    @property
    def is_deterministic(self) -> bool:
        """Whether each vector depends on its own sample alone."""
        return self.variation <= _ROUNDING and (self.extractor.step.no_randomness or not self.is_random)


@dataclass(frozen=True)
class ExtractorSearch:
    """Tries extractors on a few ``items``, to choose the one for the embedding pass."""

    runner: StepRunner
    items: list[Any]
    collate: Callable[[list[Any]], Any]
    label_key: LabelKey

    def batch(self) -> Any:
        """Return the items as a new batch. It is never reused, because a hook may change it in place."""
        return self.collate(list(self.items))

    def _try(self, extractor: FeatureExtractor) -> Trial:
        """Run the items in several orders, which shows augmentation, mixing and sorting alike."""
        count = len(self.items)
        device = self.runner.module.device
        batch = self.batch()
        before = random_state(device)
        vectors = extractor.run(self.runner, batch, count)
        is_random = random_state(device) != before
        distances = []
        for seed in range(_RUNS_IF_RANDOM if is_random else 1):
            order = np.random.default_rng(seed).permutation(count).tolist()
            again = extractor.run(self.runner, self.collate([self.items[at] for at in order]), count)
            distances.append(_distance(vectors[order], again))
        return Trial(extractor, vectors, max(distances), is_random)

    def _try_layouts(self, extractor: FeatureExtractor) -> Trial:
        """Try ``extractor`` with one row for each sample, and with several if that does not work."""
        trials = []
        try:
            trials.append(self._try(extractor))
        except ValueError:  # A named layer has another number of rows.
            return self._try(replace(extractor, is_folded=True))
        if trials[0].variation > _ROUNDING and not trials[0].is_random:
            with suppress(RuntimeError):
                trials.append(self._try(replace(extractor, is_folded=True)))
        return min(trials, key=lambda trial: trial.variation)

    def steps(self) -> Iterator[Step]:
        """Yield the steps to try, the most trusted first."""
        module = self.runner.module
        formats = [False] if self.runner.loaders.is_single else [True, False]
        for no_randomness in (False, True):
            for name in ("validation_step", "training_step", "test_step"):
                call = own_step(module, name)
                yield from (Step(name, call, combined, no_randomness) for combined in formats if call is not None)
        for no_randomness in (False, True):
            yield from (Step("forward", call, False, no_randomness) for call in forward_calls(module, self.label_key))

    def choose(self, head: FeatureHook | None, layer: nn.Module | None) -> Trial:
        """Return the first trial that is deterministic, or else warn and return the least random one.

        The features are the output of ``layer`` if the user has named one, or else the input of ``head``.
        """
        trials: list[Trial] = []
        errors = []
        for step in self.steps():
            hook = head if head is None or step.name == "training_step" else replace(head, turn=0)
            try:
                trial = self._try_layouts(FeatureExtractor(step, hook, layer))
            except Exception as error:  # The user's code may raise anything at input that it does not expect.
                if is_out_of_memory(error):
                    raise
                errors.append(error)
                continue
            if step.name == "forward" and trials and _distance(trials[0].vectors, trial.vectors) > _MAX_INPUT_MISMATCH:
                continue
            if trial.is_deterministic:
                return self._fastest(trial)
            trials.append(trial)
        if not trials:
            raise ValueError(
                f"LVOCallback could not run the module up to the layer to embed from ({errors[0]!r}). {HOW_TO_EMBED}"
            ) from errors[0]
        return _least_random(trials)

    def _fastest(self, trial: Trial) -> Trial:
        if self.runner.module.device.type != "cpu" or self.runner.is_sharded:
            return trial
        if not any(isinstance(layer, nn.Conv2d) for layer in self.runner.module.modules()):
            return trial
        extractor = replace(trial.extractor, step=replace(trial.extractor.step, channels_last=True))
        with suppress(Exception):  # A module that calls `view` refuses the layout.
            vectors = extractor.run(self.runner, self.batch(), len(self.items))
            if _distance(trial.vectors, vectors) <= _ROUNDING:
                return replace(trial, extractor=extractor)
        return trial


def _least_random(trials: list[Trial]) -> Trial:
    best = min(trials, key=lambda trial: trial.variation)
    cure = (
        "Augment only `if self.trainer.training`, add a `validation_step` that does not, or give LVOCallback a plain "
        f"`collate_fn=`. Or: {HOW_TO_EMBED}"
    )
    if best.variation > _MAX_VARIATION and not any(trial.is_random for trial in trials):
        raise ValueError(
            "The classifier's input does not have one row for each sample, in the batch's order: the module mixes, "
            f"sorts or splits its samples. {HOW_TO_EMBED}"
        )
    if best.variation > _MAX_VARIATION:
        raise ValueError(f"Every way to run the module mixes, reorders or heavily augments its samples. {cure}")
    warn(f"LVOCallback could not keep randomness out of the embeddings. {cure}")
    return best
