"""Shards and streams on three ranks. Each writes what it saw to rank_N.json."""

import json
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from lightning_lvo import LVOCallback
from lightning_lvo.training.decisions import views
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


if __name__ == "__main__":
    facts = {"two": sharded(400), "three": sharded(300), "failed": sharded(300, fails=True), "stream": streamed()}
    Path(f"rank_{torch.distributed.get_rank()}.json").write_text(json.dumps(facts))
