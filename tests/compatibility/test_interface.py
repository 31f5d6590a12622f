"""Every public name, argument and flag of the first release. Add to these lists; never take from them."""

import inspect
from pathlib import Path

import numpy as np
import pytest

import lightning_lvo
from lightning_lvo import LabelReport, LVOCallback, LVODataset, find_noisy_labels, propagate_labels
from lightning_lvo.review.cli import main
from toy_training import DATA, assert_cleaned, fit, tensors

GRAPH = {"n_neighbors": 10, "alpha": 0.8, "metric": "euclidean", "sigma": 0.5, "backend": "torch", "search": "exact"}
FILTER = {"budget": 15, "threshold": 0.5, **GRAPH}
REPORT = ["indices", "suggested", "scores", "noise_rate", "noise_matrix", "classes", "confidence", "neighbors"]


@pytest.mark.parametrize(
    ("name", "positional"),
    [
        ("find_noisy_labels", ["features", "labels"]),
        ("propagate_labels", ["features", "labels"]),
        ("LVODataset", ["dataset", "labels"]),
        ("LVOCallback", ["action"]),
        ("LabelReport", REPORT),
    ],
)
def test_positional_arguments_keep_their_places_and_new_ones_are_optional(name, positional):
    parameters = list(inspect.signature(getattr(lightning_lvo, name)).parameters.values())
    assert name in lightning_lvo.__all__
    assert [p.name for p in parameters[: len(positional)] if p.kind is p.POSITIONAL_OR_KEYWORD] == positional
    assert all(p.default is not p.empty for p in parameters[len(positional) :])


def test_the_functions_take_every_argument():
    report = find_noisy_labels(features=DATA.x, labels=DATA.given, trusted=[], **FILTER)
    assert set(report.indices) == DATA.wrong
    assert LabelReport(*(getattr(report, name) for name in REPORT)).noise_rate == pytest.approx(15 / 151)
    few = np.where(np.arange(151) < 30, DATA.truth, -1)
    assert propagate_labels(features=DATA.x, labels=few, **GRAPH).tolist() == DATA.truth.tolist()


def test_the_dataset_and_the_callback_take_every_argument():
    Path("c.csv").write_text("index,label\n")
    plain = tensors()
    dataset = LVODataset(
        dataset=plain,
        labels=DATA.given,
        label_key=1,
        embed_from=tensors(),
        unlabeled=-100,
        trusted=[],
        corrections="c.csv",
        class_names=["ant", "bee", "cat"],
        ignore_index=None,
    )
    callback = LVOCallback(
        action="relabel",
        embed="body",
        start_epoch=0,
        every_n_epochs=1,
        dirpath="here",
        min_confidence=0.5,
        preview=str,
        max_previews=3,
        batch_size=50,
        collate_fn=None,
        verbose=False,
        **FILTER,
    )
    assert_cleaned(fit(dataset, callback))
    assert dataset.dataset is plain
    assert dataset.given_labels.tolist() == DATA.given.tolist()
    assert dataset.labels.tolist() == DATA.truth.tolist()
    assert set(callback.report.indices) == DATA.wrong
    assert callback.log_dir == Path("here").absolute()
    assert callback.state_key == "LVOCallback"


def test_the_logged_metrics_keep_their_names():
    metrics = fit().trainer.callback_metrics
    names = ("flagged", "new", "restored", "masked", "relabeled", "noise_rate", "seconds")
    assert {f"lvo/{name}" for name in names} <= set(metrics)


def test_the_commands_take_every_flag_and_can_be_repeated(capsys):
    np.save("x.npy", DATA.x)
    np.save("y.npy", DATA.given)
    Path("c.csv").write_text("index,label\n0,-1\n")
    commands = [
        "find x.npy y.npy --output a --budget 15 --threshold 0.5 --n-neighbors 9 --alpha 0.8 --metric cosine --sigma 1",
        "find x.npy y.npy -o b --budget 0.1 --metric euclidean",
        "show a --epoch 0 --json",
        "export a --epoch 0 --corrections c.csv --output out.csv",
        "export b -o out.csv",
        "report a --epoch 0 --output out.html",
        "report b -o out.html",
    ]
    assert [main(command.split()) for command in commands] == [0] * len(commands)
    assert (
        Path("out.csv").read_text().startswith("index,given_label,cleaned_label,score,epochs_flagged,suggested_label")
    )
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.endswith(f"{lightning_lvo.__version__}\n")
