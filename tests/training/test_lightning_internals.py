"""Each private name of Lightning that the package uses. A failure means: update training/lightning_internals.py."""

import re
from pathlib import Path

import lightning as L
from lightning.pytorch.loggers import CSVLogger

from lightning_lvo.training import lightning_internals as internals
from toy_training import Model, loader, tensors, trainer

CHANGED = "Lightning has changed {}: update lightning_internals.py"


def test_the_training_loaders_are_requested_from_the_data_source():
    fitter, model = trainer(max_epochs=1), Model()
    with internals.patched_attribute(
        internals.train_data_source(fitter), "dataloader", lambda: loader(tensors(), sampler=[7])
    ):
        fitter.fit(model, loader(tensors()))
    assert model.rows(0) == {7}, CHANGED.format("fit_loop._data_source")


def test_a_tuners_fit_is_told_from_a_real_one():
    seen = []
    watcher = L.pytorch.callbacks.LambdaCallback(
        setup=lambda one, *_, **__: seen.append(internals.ends_after_tuning(one))
    )
    fitter, model = trainer(watcher, max_epochs=1), Model()
    model.lr = 0.05
    L.pytorch.tuner.Tuner(fitter).lr_find(model, loader(tensors()), num_training=3, update_attr=False)
    fitter.fit(model, loader(tensors()))
    assert seen == [True, False], CHANGED.format("LearningRateFinder._early_exit")


def test_the_data_modules_transfer_hook_is_chosen():
    class Data(L.LightningDataModule):
        def train_dataloader(self):
            return loader(tensors())

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return "changed" if batch is None else batch

    model = Model()
    trainer(max_epochs=1).fit(model, datamodule=Data())
    assert internals.before_batch_transfer(model, None) == "changed", CHANGED.format("_on_before_batch_transfer")


def test_the_loggers_can_be_silenced_for_a_while():
    logger = CSVLogger("logs")
    fitter = trainer(logger=logger)
    with internals.silenced_loggers(fitter):
        assert fitter.logger is not logger, CHANGED.format("Trainer._loggers")
    assert fitter.loggers == [logger]


def test_no_other_file_uses_a_private_name_of_the_trainer():
    private = re.compile(r"\b(trainer|module|strategy|fit_loop)\._[a-z]")
    files = Path(internals.__file__).parent.rglob("*.py")
    assert [path.name for path in files if private.search(path.read_text(encoding="utf-8"))] == [
        "lightning_internals.py"
    ]
