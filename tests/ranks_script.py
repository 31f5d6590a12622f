"""A training script for several ranks: STRATEGY NODES FAULT. Each rank writes what it saw to rank_N.json."""

import json
import sys
from pathlib import Path

from lightning_lvo import LVODataset
from lightning_lvo.filtering.graph import neighbors
from lightning_lvo.training.decisions import views
from lightning_lvo.training.distributed import collectives
from toy_data import blobs
from toy_training import Model, late, loader, tensors, trainer

STRATEGY, NODES, FAULT = sys.argv[1:4] if len(sys.argv) == 4 else ("", "", "")
DATA = blobs(n=2101, noise=0.2, spread=0.25)


def fail(*_):
    raise OverflowError("made to fail")


class Ranked(Model):
    def setup(self, stage):
        self.embedded, self.searched = [], []

        def counted_share(*arguments):
            found = neighbors.run_share(*arguments)
            self.searched.append(int(found.any(1).sum()))
            return found

        collectives.run_share = fail if FAULT == "search" and self.global_rank == 1 else counted_share
        if FAULT == "judge":
            views.detect = fail

    def on_train_end(self):
        callback = self.trainer.callbacks[0]
        if callback.report is None:  # Every pass was made to fail.
            return
        facts = {"seen": self.seen, "embedded": self.embedded, "searched": self.searched}
        facts |= {"flagged": callback.report.indices.tolist(), "scores": callback.report.scores.tolist()}
        Path(f"rank_{self.global_rank}.json").write_text(json.dumps(facts))


def embed(module, batch):
    if module.current_epoch == 1:
        if FAULT == "embed" and module.global_rank == 1:
            fail()
        module.embedded += batch[2].tolist()
    return batch[0]


if __name__ == "__main__":
    fitter = trainer(late(embed=embed), strategy=STRATEGY, num_nodes=int(NODES), devices=2 // int(NODES))
    fitter.fit(Ranked(), loader(LVODataset(tensors(DATA)), batch_size=128, shuffle=True))
    if STRATEGY == "ddp_spawn":
        callback = fitter.callbacks[0]
        facts = {"flagged": callback.report.indices.tolist(), "log_dir": str(callback.log_dir)}
        Path("parent.json").write_text(json.dumps(facts))
