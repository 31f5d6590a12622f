"""Public objects pickle as plain state, so that no further module is pinned."""

import io
import pickle

from lightning_lvo import LVOCallback, LVODataset
from toy_training import DATA, fit, tensors


def classes_named(value):
    named = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] * module.startswith(("lightning_lvo", "toy_training")))
            return super().find_class(module, name)

    Recording(io.BytesIO(pickle.dumps(value))).load()
    return named


def test_a_pickle_names_only_public_classes():
    callback, dataset = LVOCallback(), LVODataset(tensors(), groups=range(151))
    assert classes_named(dataset) == {"LVODataset"}
    fit(dataset, callback)
    assert classes_named([callback, dataset]) == {"LVOCallback", "LVODataset", "LabelReport"}
    assert classes_named(dataset.cleaned()) == {"Cleaned"}


def test_a_callback_keeps_its_results_and_the_attributes_of_a_subclass():
    callback = LVOCallback("relabel")
    callback.note = "mine"
    fit(callback=callback)
    twin = pickle.loads(pickle.dumps(callback))
    assert twin.note == "mine" and twin.log_dir == callback.log_dir
    assert set(twin.report.indices) == DATA.wrong
