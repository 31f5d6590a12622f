"""Shards and streams on three ranks. Each writes what it saw to rank_N.json."""

import json
import pickle
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, IterableDataset

from lightning_lvo import LVOCallback
from lightning_lvo.training.decisions import views
from lightning_lvo.training.distributed import collectives
from lightning_lvo.training.runs import scoring
from toy_data import blobs
from toy_training import Model, late, loader, tensors, trainer

DATA = blobs(n=960, noise=0.15)
GROUPS = np.arange(960) // 4


class Stream(IterableDataset):
    """Each rank gets other rows in each epoch."""

    def __init__(self):
        self.epoch = 0

    def __iter__(self):
        self.epoch += 1
        rows = np.random.default_rng(self.epoch).permutation(960)[torch.distributed.get_rank() :: 3]
        return iter([tensors(DATA)[row] for row in rows])


def wrong(model, epoch):
    return sum(int(label != DATA.truth[row]) for row, label in model.seen[epoch])


def sharded(size, fails=False):
    scoring.RANK_SHARD_SIZE = size
    judged = []

    def recorded(data, embeddings, *rest):
        judged.append(embeddings.rows.tolist())
        if fails and torch.distributed.get_rank() == 1:
            raise OverflowError("made to fail")
        return views.score_view(data, embeddings, *rest)

    scoring.score_view = recorded
    callback, model = late(groups=GROUPS), Model()
    fitter = trainer(callback, strategy="ddp", devices=3)
    fitter.fit(model, loader(tensors(DATA), batch_size=64))
    if not fails:
        fitter.save_checkpoint("sharded.ckpt")
    return {
        "judged": judged[:1],
        "wrong": wrong(model, 1),
        "flagged": callback.report and callback.report.indices.tolist(),
    }


def streamed():
    model = Model()
    callback = LVOCallback(initial_pass=False, id_key=2, dirpath="stream")
    trainer(callback, strategy="ddp", devices=3, max_epochs=4).fit(model, DataLoader(Stream(), 32))
    return {"wrong": [wrong(model, epoch) for epoch in range(4)], "sizes": list(map(len, model.seen.values()))}


def messaged():
    """Send large and small objects in small pieces, and note the largest thing that any collective carries."""
    collectives._STAGING_BYTES = (2**12,)
    ranks = collectives.Collectives(
        SimpleNamespace(world_size=3, global_rank=dist.get_rank(), strategy=SimpleNamespace(root_device=None))
    )
    values = [np.arange(size) for size in (20_000, 3, 30_001)]
    with ExitStack() as stack:
        spies = {
            name: stack.enter_context(patch.object(dist, name, wraps=getattr(dist, name)))
            for name in ("broadcast", "send", "all_gather_object")
        }
        received = [
            ranks.all_gather(values[ranks.rank]),
            ranks.gather_objects(values[ranks.rank]) or values,
            ranks.run_on_rank_zero(lambda _: values),
        ]
    sizes = [call.args[0].nbytes for name in ("broadcast", "send") for call in spies[name].call_args_list]
    sizes += [len(pickle.dumps(call.args[1])) for call in spies["all_gather_object"].call_args_list]
    is_whole = all(np.array_equal(*pair) for parts in received for pair in zip(parts, values, strict=True))
    return {"is_whole": is_whole, "largest": max(sizes)}


if __name__ == "__main__":
    facts = {"two": sharded(400), "three": sharded(300), "failed": sharded(300, fails=True), "stream": streamed()}
    facts["messages"] = messaged()
    Path(f"rank_{torch.distributed.get_rank()}.json").write_text(json.dumps(facts))
