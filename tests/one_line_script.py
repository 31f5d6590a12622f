"""Several set-ups on two ranks, with no wrapper in the user's code. Each rank writes its findings to rank_N.json."""

import json
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.tensor.parallel import RowwiseParallel, parallelize_module
from torch.utils.data import DistributedSampler, Subset

from lightning_lvo import LVOCallback
from toy_data import blobs
from toy_training import Model, loader, same_weights, tensors, trainer

# With batches of 64, the first rank embeds two and the second one.
UNEVEN = Subset(tensors(), range(129))


class Sharded(Model):
    def configure_model(self):
        for part in (self.body, self.head):
            fully_shard(part, mesh=self.device_mesh["data_parallel"])


class FirstFSDP(DDPStrategy):
    """Lightning's FSDPStrategy refuses a CPU; this wraps the module as it does."""

    def configure_ddp(self):
        self.model.body = FullyShardedDataParallel(self.model.body, device_id=torch.device("cpu"))
        self.model = FullyShardedDataParallel(self.model, device_id=torch.device("cpu"))

    def pre_backward(self, closure_loss):
        pass


def sharded(model, strategy):
    callback = LVOCallback(batch_size=64)
    fitter = trainer(callback, strategy=strategy, devices=2, max_epochs=3)
    fitter.fit(model, loader(UNEVEN))
    return {"flagged": sorted(callback.report.indices.tolist()), "wrong": [len(model.wrong(e)) for e in range(3)]}


def tensor_parallel():
    class Split(Model):
        def configure_model(self):
            parallelize_module(self.head, self.device_mesh["tensor_parallel"], RowwiseParallel())

    try:
        sharded(Split(), ModelParallelStrategy(1, 2))
    except ValueError as error:
        return str(error)


def resumed():
    data = tensors(blobs(n=400, noise=0.3, spread=0.4))
    models = Model(), Model()
    for model, checkpoint in zip(models, (None, "saved/epoch=1.ckpt"), strict=True):
        model.configure_optimizers = lambda model=model: torch.optim.Adam(model.parameters(), 0.02)
        saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
        fitter = trainer(LVOCallback(), saver, strategy="ddp", devices=2, max_epochs=4, enable_checkpointing=True)
        # Unshuffled, since Lightning starts the workers of a resumed run before it tells the sampler the epoch.
        sampler = DistributedSampler(data, 2, fitter.global_rank, shuffle=False)
        fitter.fit(model, loader(data, sampler=sampler, num_workers=1, persistent_workers=True), ckpt_path=checkpoint)
    return {"same": same_weights(*models), "masked": len(models[0].seen[3]) - len(models[0].rows(3))}


if __name__ == "__main__":
    facts = {"resumed": resumed(), "fsdp2": sharded(Sharded(), ModelParallelStrategy(2, 1))}
    facts["fsdp"] = sharded(Model(), FirstFSDP())
    rank = torch.distributed.get_rank()
    facts["tensor parallel"] = tensor_parallel()
    Path(f"rank_{rank}.json").write_text(json.dumps(facts))
