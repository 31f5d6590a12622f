"""Validation and test labels are judged once, with the training rows as evidence, and never changed."""

import numpy as np
import pytest
import torch
from torch.utils.data import IterableDataset, SubsetRandomSampler, random_split

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.records.reader import RunLog, find_log
from lightning_lvo.review.cli import main
from toy_data import blobs
from toy_training import DATA, Model, loader, same_weights, tensors, trainer

HELD_OUT = blobs(n=60, seed=1)
TEST = blobs(n=45, noise=0.2, seed=2)


class Evaluated(Model):
    def validation_step(self, batch, batch_idx):
        self.log("loss", torch.nn.functional.cross_entropy(self(batch[0]), batch[1]))

    test_step = validation_step


def test_both_splits_are_audited_and_leaks_are_shown(tmp_path, capsys):
    leaky = HELD_OUT._replace(x=HELD_OUT.x.copy())
    leaky.x[3] = DATA.x[9] + 1e-3
    model, callback, validation = Evaluated(), LVOCallback(), tensors(leaky)
    fitter = trainer(callback)
    fitter.fit(model, loader(tensors()), loader(validation))
    assert list(callback.audits) == ["validation"]
    fitter.test(model, loader(tensors(TEST)), verbose=False)

    for split, data in (("validation", HELD_OUT), ("test", TEST)):
        report = callback.audits[split]
        assert set(report.indices) == data.wrong and len(report.scores) == len(data.x)
        assert report.suggested.tolist() == data.truth[report.indices].tolist()
    assert validation.tensors[1].tolist() == HELD_OUT.given.tolist()
    audit = RunLog(find_log(tmp_path)).audits()["validation"]
    assert audit.record(audit.entry()).leaks.tolist() == [[3, 9]]
    main(["show", "."])
    assert "The validation set: 6 of 60 labels flagged, and 1 near copies" in capsys.readouterr().out


@pytest.mark.parametrize("by_sampler", [True, False])
def test_a_split_of_the_wrapped_dataset_is_reported_in_its_own_rows(by_sampler):
    dataset, callback = LVODataset(tensors()), LVOCallback()
    train, held_out = random_split(dataset, [100, 51])
    if by_sampler:
        loaders = [loader(dataset, sampler=SubsetRandomSampler(part.indices)) for part in (train, held_out)]
    else:
        loaders = [loader(train), loader(held_out)]
    trainer(callback).fit(Evaluated(), *loaders)
    flagged = callback.audits["validation"].indices
    assert set(flagged if by_sampler else np.array(held_out.indices)[flagged]) == DATA.wrong & set(held_out.indices)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(tensors(HELD_OUT))


def test_a_split_that_cannot_be_audited_costs_one_warning():
    callback, model, expected = LVOCallback(), Evaluated(), Evaluated()
    with pytest.warns(UserWarning, match="could not audit") as caught:
        trainer(callback).fit(model, loader(), loader(Stream()))
    trainer(LVOCallback(audit=False)).fit(expected, loader(), loader(Stream()))
    assert sum("audit" in str(warning.message) for warning in caught) == 1
    assert not callback.audits and same_weights(model, expected)
