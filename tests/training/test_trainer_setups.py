import copy

import lightning as L
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.tuner import Tuner
from torch.utils.data import BatchSampler, DataLoader, Sampler, default_collate

from lightning_lvo import LVOCallback, LVODataset
from toy_data import blobs
from toy_training import DATA, QUIET, Model, Recording, Validated, assert_cleaned, fit, loader, passes, tensors, trainer


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_serve_the_new_labels_from_the_first_batch(start, persistent):
    model = Validated()
    data = loader(
        num_workers=1 if start == "spawn" else 2, persistent_workers=persistent, multiprocessing_context=start
    )
    trainer(LVOCallback("relabel")).fit(model, data, loader(tensors()))
    assert model.seen[1] == list(enumerate(DATA.truth)) and model.validations == 2


def test_a_copied_dataset_still_reaches_persistent_workers():
    assert_cleaned(fit(loader(copy.deepcopy(LVODataset(tensors())), num_workers=1, persistent_workers=True)))


@pytest.mark.parametrize(
    "options",
    [
        {"precision": "bf16-mixed"},
        {"precision": "bf16-true"},
        {"precision": "64-true"},
        {"accumulate_grad_batches": 3},
        {"max_epochs": -1, "max_steps": 20},
        {"reload_dataloaders_every_n_epochs": 1},
        pytest.param(
            {"accelerator": "cuda", "devices": 1, "precision": "16-mixed"},
            marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU"),
        ),
    ],
    ids=str,
)
def test_trainer_options(options):
    assert_cleaned(fit(**options))
    assert [entry["epoch"] for entry in passes()] == [0, 1]


@pytest.mark.parametrize("options", [{"limit_train_batches": 4}, {"max_steps": 13}])
def test_an_epoch_cut_short_still_judges_every_row(options):
    model = fit(**options)
    assert not model.wrong(1)
    assert [entry["flagged"] for entry in passes()] == [15, 15]


def test_fast_dev_run():
    callback = LVOCallback()
    assert len(fit(callback=callback, fast_dev_run=True).seen[0]) == 16
    assert set(callback.report.indices) == DATA.wrong


@pytest.mark.parametrize("whole", [True, False])
def test_torch_compile(whole):
    model = Model()
    if whole:
        fit(model=torch.compile(model, backend="eager"))
    else:
        model.head = torch.compile(model.head, backend="eager")
        fit(model=model)
    assert_cleaned(model)


def test_lr_find_leaves_no_trace():
    model, data, fitter = Model(), loader(), trainer(LVOCallback())
    model.lr = 0.05
    Tuner(fitter).lr_find(model, data, num_training=25, max_lr=0.01)
    model.seen = {}
    fitter.fit(model, data)
    assert_cleaned(model)
    assert [entry["epoch"] for entry in passes()] == [0, 1]


def test_early_stopping():
    model = Validated()
    trainer(LVOCallback(), EarlyStopping("constant", patience=1), max_epochs=9).fit(model, loader(), loader(tensors()))
    assert_cleaned(model)
    assert len(passes()) == len(model.seen) == 2


def test_a_data_module_that_builds_a_new_dataset_every_epoch():
    class Data(L.LightningDataModule):
        def train_dataloader(self):
            return loader(num_workers=1)

    model = Model()
    trainer(LVOCallback(), reload_dataloaders_every_n_epochs=1).fit(model, datamodule=Data())
    assert_cleaned(model)
    assert len(passes()) == 2


def test_other_data_in_mid_run_starts_a_new_log():
    class Growing(Model):
        def train_dataloader(self):
            return loader(LVODataset(tensors(blobs(n=90) if self.current_epoch == 0 else DATA)))

    model = Growing()
    with pytest.warns(UserWarning, match="data has changed"):
        trainer(LVOCallback(), reload_dataloaders_every_n_epochs=1, max_epochs=3).fit(model)
    assert model.wrong(1) == DATA.wrong and not model.wrong(2)
    assert (len(passes()), len(passes("lvo/run_2"))) == (1, 2)


class Backwards(Sampler):
    def __len__(self):
        return 151

    def __iter__(self):
        return iter(range(150, -1, -1))


def test_custom_samplers():
    assert_cleaned(fit(loader(sampler=Backwards())))
    assert_cleaned(fit(DataLoader(LVODataset(tensors()), batch_sampler=BatchSampler(Backwards(), 16, False))))


def test_a_custom_collate_fn():
    assert_cleaned(
        fit(loader(collate_fn=lambda items: dict(zip(("x", "y", "row"), default_collate(items), strict=True))))
    )


def test_batch_transfer_hooks_run_in_the_pass():
    class Halves(Model):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return [batch[0].chunk(2, 1), *batch[1:]]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [torch.cat(batch[0], 1), *batch[1:]]

    assert_cleaned(fit(model=Halves()))


def test_one_of_several_loaders():
    class TwoLoaders(Model):
        def unpack(self, batch):
            return batch["labeled"]

    model = TwoLoaders()
    trainer(LVOCallback()).fit(model, {"extra": DataLoader(torch.zeros(5, 2)), "labeled": loader()})
    assert_cleaned(model)


def test_fit_again_with_more_epochs_continues_the_run():
    model, data, fitter = Model(), loader(), trainer(LVOCallback(), max_epochs=1)
    fitter.fit(model, data)
    fitter.fit_loop.max_epochs = 2
    fitter.fit(model, data)
    assert_cleaned(model)
    assert len(passes()) == 2 and "process_dataloader" not in vars(fitter.strategy)


def test_a_new_trainer_starts_from_the_given_labels_with_its_own_log():
    data, callback = loader(num_workers=1), LVOCallback()
    fit(data, callback, max_epochs=3)
    assert_cleaned(fit(data, callback))
    assert (len(passes()), len(passes("lvo/run_2"))) == (3, 2)


def test_the_pytorch_lightning_package():
    class Legacy(Recording, pytorch_lightning.LightningModule):
        pass

    model = Legacy()
    pytorch_lightning.Trainer(callbacks=[LVOCallback()], **QUIET).fit(model, loader())
    assert_cleaned(model)
