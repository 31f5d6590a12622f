"""The embedding pass: the module run over the training set, leaving no trace on the training run."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate
from tqdm.auto import tqdm

from lightning_lvo.filtering.memory import allocate
from lightning_lvo.training.data.items import label_of, locate, plain
from lightning_lvo.training.data.loaders import Feed
from lightning_lvo.training.data.source import Source
from lightning_lvo.training.embedding.extraction import Embed, as_vectors, find_embed
from lightning_lvo.training.embedding.opinions import opinions
from lightning_lvo.training.embedding.randomness import preserved_randomness
from lightning_lvo.training.ranks import Team

Collate = Callable[[list[Any]], Any]
# Without gradients a batch this large fits wherever a small one trained on a CPU, and costs less for each sample.
_LEAST_CPU_BATCH, _MOST_GROWTH = 256, 4
_BATCH_IF_UNKNOWN = 32
_BAR_DELAY_SECONDS = 2.0


class _Originals(Dataset[Any]):
    def __init__(self, source: Source) -> None:
        self.source = source

    def __getitems__(self, rows: Sequence[int]) -> list[Any]:
        return self.source.originals(list(rows))


@contextmanager
def _observing(module: Any) -> Iterator[None]:
    """Evaluation mode, no gradients and no use of the global random state; all put back afterwards."""
    modes = [(layer, layer.training) for layer in module.modules()]
    with ExitStack() as stack:
        stack.enter_context(preserved_randomness(module.device))
        stack.enter_context(torch.no_grad())  # Tensors cached under inference_mode would break the next backward pass.
        if "torch._dynamo" in sys.modules:  # A hook added after torch.compile has traced the module never fires.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        try:
            for layer, _ in modes:  # Not eval() and train(), which would unfreeze a frozen BatchNorm.
                layer.training = False
            yield
        finally:
            for layer, mode in modes:
                layer.training = mode


def _require_same_samples(items: list[Any], batch: Any, key: int | str | None) -> None:
    """Refuse a collate function that reorders or mixes samples: embeddings would belong to the wrong rows."""
    at = locate(batch, key)
    if at is None or not isinstance(batch[at], Tensor) or batch[at].shape[:1] != (len(items),):
        return
    before, after = [label_of(item, key) for item in items], plain(batch[at])
    if not all(isinstance(label, int) for label in before):
        return
    is_mixed = batch[at].ndim == 2 and batch[at].is_floating_point() and len(set((batch[at] > 0).sum(1).tolist())) > 1
    is_mixed |= batch[at].ndim == 2 and bool(((batch[at] > 0).sum(1) == 2).all()) and batch[at].shape[1] > 2
    if is_mixed or (batch[at].ndim == 1 and after != before and sorted(after) == sorted(before)):
        raise ValueError(
            "The training loader's collate_fn reorders or mixes samples, so their embeddings cannot be told apart. "
            "Give LVOCallback one that does not, such as `collate_fn=torch.utils.data.default_collate`."
        )


class Embedder:
    """Embeds rows of a feed with the trainer's module, through the same steps as a training batch."""

    def __init__(
        self, trainer: Any, feed: Feed, embed: str | Embed | None, batch_size: int | None, collate_fn: Collate | None
    ) -> None:
        self.trainer, self.module, self.feed, self.embed = trainer, trainer.lightning_module, feed, embed
        loader, self.share = feed.loader, Team(trainer).share(feed.rows)
        self.collate = collate_fn or (default_collate if loader.batch_sampler is None else loader.collate_fn)
        usual = loader.batch_size or getattr(loader.batch_sampler, "batch_size", None) or _BATCH_IF_UNKNOWN
        grown = max(usual, min(_LEAST_CPU_BATCH, _MOST_GROWTH * usual)) if self.module.device.type == "cpu" else usual
        self.batch_size = batch_size or grown
        self.found: Embed | None = None

    def _vectors(self, batch: Any, count: int) -> tuple[Tensor, Any]:
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = self.module._on_before_batch_transfer(batch, dataloader_idx=0)
        batch = self.trainer.strategy.batch_to_device(batch, dataloader_idx=0)
        with self.trainer.precision_plugin.forward_context():
            if callable(self.embed):
                return as_vectors(self.embed(self.module, batch), count), None
            self.found = self.found or find_embed(self.module, batch, self.embed, self.feed.source.label_key)
            output, logits = self.found(self.module, batch)
        return as_vectors(output, count), logits

    def rehearse(self) -> int:
        """Embed one batch, so that what cannot work fails now. Returns the width."""
        rows = np.random.default_rng(0).choice(self.feed.rows, min(self.batch_size, len(self.feed.rows)), replace=False)
        with _observing(self.module):
            items = self.feed.source.originals(rows.tolist())
            batch = self.collate(list(items))
            _require_same_samples(items, batch, self.feed.source.label_key)
            return self._vectors(batch, len(rows))[0].shape[1]

    @cached_property
    def _loader(self) -> DataLoader[Any]:
        rows, usual = self.share, self.feed.loader
        return DataLoader(
            _Originals(self.feed.source),
            batch_sampler=[
                rows[start : start + self.batch_size].tolist() for start in range(0, len(rows), self.batch_size)
            ],
            collate_fn=self.collate,
            num_workers=usual.num_workers,
            persistent_workers=usual.persistent_workers,
            pin_memory=usual.pin_memory,
            worker_init_fn=usual.worker_init_fn,
            multiprocessing_context=usual.multiprocessing_context,
            generator=torch.Generator(),
        )

    def __call__(self) -> tuple[Tensor, Tensor]:
        """The (rows, d) float32 embeddings of this rank's share, on the module's GPU if that has room for them."""
        bar = self.trainer.progress_bar_callback
        hidden = bar is None or not getattr(bar, "is_enabled", True) or not self.trainer.is_global_zero
        said = []
        embeddings, done = torch.zeros(0, 0), 0
        with _observing(self.module):
            for batch in tqdm(self._loader, "LVO embedding", leave=False, delay=_BAR_DELAY_SECONDS, disable=hidden):
                vectors, logits = self._vectors(batch, min(self.batch_size, len(self.share) - done))
                if not done:
                    embeddings = allocate((len(self.share), vectors.shape[1]), vectors.device)
                embeddings[done : done + len(vectors)] = vectors
                codes = self.feed.labels.samples.corrected[self.share[done : done + len(vectors)]]
                said.append(opinions(logits, self.feed.labels.classes, codes))
                done += len(vectors)
        return embeddings, torch.cat(said)
