"""How many labels are masked and which: few while the network averages noise out, all suspects once it memorizes."""

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn

from lightning_lvo import LVOCallback, LVODataset, find_noisy_labels
from lightning_lvo.review.cli import main
from lightning_lvo.training.decisions.memorizing import TrainingEffect
from lightning_lvo.training.embedding.pretrained import is_pretrained
from toy_data import blobs
from toy_training import DATA, Model, fit, late, loader, passes, same_weights, tensors, trainer

OVERLAPPING = blobs(n=900, noise=0.3, spread=0.65)
# So wide that a small network can tell every row from the others.
WIDE = blobs(n=600, classes=4, noise=0.3, spread=0.3, width=100)


class Memorizer(Model):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(100, 128), nn.ReLU())
        self.head = nn.Linear(128, 4)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 5e-3)


def memorize(callback, epochs=12):
    return fit(loader(LVODataset(tensors(WIDE)), batch_size=32), callback, Memorizer(), max_epochs=epochs)


def on_inputs(action="mask", **options):
    return late(action, embed=lambda _, batch: batch[0], **options)


def train(callback, epochs, data=OVERLAPPING):
    return fit(loader(LVODataset(tensors(data)), batch_size=64), callback, max_epochs=epochs)


def test_an_uncertain_label_is_masked_as_often_as_its_score_says():
    callback = on_inputs()
    model = train(callback, 11)
    assert all(entry["drawn"] and not entry["memorizing"] for entry in passes())
    absences = np.array([sum(row not in rows for rows in map(model.rows, range(1, 11))) for row in range(900)])
    scores = callback.report.scores
    assert absences[scores > 0.9].mean() > 1.2 * absences[(scores > 0.5) & (scores < 0.7)].mean() > 0
    assert not absences[scores < 0.3].any()


def test_overlap_alone_masks_few():
    train(on_inputs(), 3, blobs(n=900, noise=0, spread=0.6))
    assert min(entry["noise_rate_upper"] for entry in passes()) > 0.15
    assert max(entry["masked"] for entry in passes()) < 0.03 * 900


def test_a_small_clean_set_with_overlapping_classes_trains_as_without_the_callback():
    data = blobs(n=150, noise=0, spread=0.6)
    alone = Model()
    trainer(max_epochs=6).fit(alone, loader(tensors(data)))
    assert same_weights(fit(tensors(data), max_epochs=6), alone)


@pytest.mark.parametrize(("seed", "n_trusted"), [(7, 2), (8, 0), (8, 2)])
def test_a_small_set_whose_classes_lie_apart_proves_its_noise(seed, n_trusted):
    data = blobs(n=151, seed=seed)
    trusted = sorted(data.wrong)[:n_trusted]
    assert fit(LVODataset(tensors(data), trusted=trusted or None)).rows(1) & data.wrong == set(trusted)


def test_weak_features_relabel_nothing():
    assert same_weights(train(on_inputs("relabel"), 3), train(on_inputs("mask"), 3))
    assert "too weak to relabel" in passes()[-1]["reason"]


def test_the_dataset_that_is_kept_lacks_the_worst_flags_and_not_the_last_draw():
    callback = on_inputs()
    train(callback, 3)
    dropped = callback.dataset.labels == -1
    flagged = callback.report.indices
    assert 0.9 * passes()[-1]["masked"] < dropped.sum() == dropped[flagged].sum() <= passes()[-1]["masked"]
    for label in range(3):
        worst_first = dropped[flagged[OVERLAPPING.given[flagged] == label]].tolist()
        assert worst_first == sorted(worst_first, reverse=True)
    assert len(callback.dataset.cleaned()) == 900 - dropped.sum()
    main(["export", "lvo"])
    assert set(np.flatnonzero(np.loadtxt("labels.csv", delimiter=",", skiprows=1, usecols=2) == -1)) == set(flagged)


@pytest.mark.parametrize("action", ["flag", "mask", "relabel"])
def test_the_last_report_holds_up_when_the_network_memorizes(action):
    callback = LVOCallback(action)
    model = memorize(callback)
    assert WIDE.f1(callback.report.indices) > 0.75
    assert passes()[-1]["flagged"] == len(callback.report.indices)
    if action == "flag":
        last_epoch_alone = find_noisy_labels(model.body(torch.tensor(WIDE.x)), WIDE.given)
        assert WIDE.f1(last_epoch_alone.indices) < 0.3


def test_many_more_labels_are_masked_once_the_network_memorizes():
    memorize(LVOCallback(), epochs=6)
    first, *_, last = passes()
    assert (first["memorizing"], last["memorizing"]) == (False, True)
    assert (
        2 * first["masked"] < min(first["flagged"], last["masked"]) and last["masked"] <= 600 * last["noise_rate_upper"]
    )


@pytest.mark.parametrize(("effect", "shows", "rules_out"), [(0.3, True, False), (0.0, False, True)])
def test_the_effect_of_training_is_measured_without_the_bias_of_the_chances(effect, shows, rules_out):
    rng = np.random.default_rng(0)
    chances = rng.uniform(0.05, 0.95, 2000)
    was_masked = rng.random(2000) < chances
    changes = 0.4 * chances - effect * ~was_masked + rng.normal(0, 0.1, 2000)
    measured = TrainingEffect.measure(changes, chances, was_masked, np.arange(2000))
    assert measured.size == pytest.approx(effect, abs=0.03)
    assert (measured.shows_memorizing, measured.rules_out_memorizing) == (shows, rules_out)


def test_groups_whose_scores_move_together_raise_few_false_alarms():
    rng, groups, chances = np.random.default_rng(0), np.arange(600) // 20, np.full(600, 0.5)
    draws = [(rng.normal(0, 0.3, 30)[groups], (rng.random(30) < 0.5)[groups]) for _ in range(400)]

    def alarms(numbers):
        effects = [TrainingEffect.measure(changes, chances, masked, numbers) for changes, masked in draws]
        return np.mean([effect.shows_memorizing for effect in effects])

    assert alarms(groups) < 0.05 and alarms(np.arange(600)) > 0.15


def test_a_small_set_whose_classes_overlap_keeps_most_of_its_flagged_labels():
    train(on_inputs(), 3, blobs(n=450, noise=0.4, spread=0.6))
    assert all(0 < entry["masked"] < 0.25 * entry["flagged"] for entry in passes())


@pytest.mark.parametrize("route", ["weights", "features"])
def test_a_view_that_has_memorized_the_labels_does_not_overrule_an_honest_one(route):
    data = blobs(n=600, noise=0.3, spread=0.25)
    memorized = torch.eye(3, 8)[data.given] + 0.05 * torch.randn(600, 8)
    own, features = (memorized, data.x) if route == "weights" else (torch.tensor(data.x), memorized)
    model, callback = Model(), LVOCallback(features=features, embed=lambda _, batch: own[batch[2]])
    model.pretrained = nn.Linear(64, 64)
    model.pretrained.weight.data += torch.randn(64, 1) @ torch.randn(1, 64)
    fit(LVODataset(tensors(data)), callback, model, max_epochs=3)
    assert data.f1(callback.report.indices) > 0.9


def embedded_epochs():
    return [entry["epoch"] for entry in passes() if entry["embedded"]]


@pytest.mark.parametrize(("noise", "expected"), [(0.3, [0, 1, 2, 4, 7, 11]), (0, [0, 1, 7])])
def test_a_run_that_shows_uncertain_noise_gets_more_passes_than_a_clean_one(noise, expected):
    callback = LVOCallback(embed=lambda _, batch: batch[0], initial_pass=False)
    train(callback, 12, blobs(n=600, noise=noise, spread=0.5))
    assert embedded_epochs() == expected


@pytest.mark.parametrize(("noise", "expected"), [(0.08, [0, 1, 2, 4, 7, 11]), (0, [0, 1, 7])])
def test_a_network_that_memorizes_gets_more_passes_only_if_there_is_noise_to_mask(noise, expected, monkeypatch):
    monkeypatch.setattr(TrainingEffect, "shows_memorizing", True)
    callback = LVOCallback(embed=lambda _, batch: batch[0], initial_pass=False)
    train(callback, 12, blobs(n=600, noise=noise, spread=0.3))
    assert embedded_epochs() == expected


def test_embeddings_that_say_nothing_are_tried_ever_more_rarely():
    unrelated = torch.randn(151, 8)
    with pytest.warns(UserWarning, match="say nothing"):
        fit(callback=LVOCallback(embed=lambda _, batch: unrelated[batch[2]]), max_epochs=12)
    assert embedded_epochs() == [0, 1, 2, 4, 7, 11]


def test_classes_that_are_not_yet_told_apart_are_left_to_be_learned():
    data = blobs(n=900, classes=6, noise=0, spread=0.15)
    blind = torch.eye(8)
    blind[1] = blind[0]  # Classes 0 and 1 fall together, with a slight lean each way.
    blind[1, 7] = 0.1
    model = Model()
    model.head = nn.Linear(32, 6)
    fit(LVODataset(tensors(data)), LVOCallback(embed=lambda _, batch: batch[0] @ blind), model, max_epochs=3)
    assert min(entry["flagged"] for entry in passes()) > 20
    assert max(entry["masked"] for entry in passes()) < 10


def test_noise_in_a_single_class_is_acted_on():
    data = blobs(n=600, classes=6, noise=0)
    data.given[:240:6] = 1
    model = Model()
    model.head = nn.Linear(32, 6)
    assert not fit(LVODataset(tensors(data)), model=model).rows(1) & data.wrong


def test_training_that_shows_only_in_a_wide_matrix_as_a_whole_counts():
    layer = nn.Linear(384, 1536)
    assert not is_pretrained(layer)
    left, right = (nn.functional.normalize(torch.randn(side), dim=0) for side in layer.weight.shape)
    layer.weight.data = torch.randn(1536, 384) + 80 * left.outer(right)
    assert is_pretrained(layer)


def test_a_known_noise_rate_sets_the_count():
    data = blobs(n=600, spread=0.6, noise=0.1)
    report = find_noisy_labels(data.x, data.given, noise_rate=0.25)
    ranking = np.argsort(-find_noisy_labels(data.x, data.given).scores, kind="stable")
    assert report.noise_rate == 0.25
    assert set(report.indices) == set(ranking[:150])
    fit(LVODataset(tensors(data)), LVOCallback(noise_rate=0.25))
    assert [(entry["flagged"], entry["masked"]) for entry in passes()] == [(150, 150)] * 2


@pytest.mark.parametrize("options", [{"noise_rate": 20}, {"noise_rate": -0.1}, {"noise_rate": 0.2, "budget": 5}])
def test_a_bad_noise_rate_is_refused(options):
    with pytest.raises(ValueError, match="`noise_rate`"):
        find_noisy_labels(DATA.x, DATA.given, **options)


@pytest.mark.parametrize("action", ["mask", "relabel"])
@pytest.mark.parametrize("epoch", [0, 2], ids=["while masking at random", "once memorizing"])
def test_a_memorizing_run_resumes_bit_for_bit(action, epoch):
    first, second = LVOCallback(action), LVOCallback(action)
    saver = L.pytorch.callbacks.ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    unbroken, resumed = Memorizer(), Memorizer()
    trainer(first, saver, max_epochs=5, enable_checkpointing=True).fit(unbroken, loader(LVODataset(tensors(WIDE))))
    trainer(second, max_epochs=5).fit(
        resumed, loader(LVODataset(tensors(WIDE))), ckpt_path=f"saved/epoch={epoch}.ckpt", weights_only=True
    )
    assert same_weights(unbroken, resumed)
    assert first.report.scores.tolist() == second.report.scores.tolist()


def test_the_state_does_not_grow_with_the_classes_and_holds_no_float64():
    def stored_tensors(classes):
        model, callback = Model(), LVOCallback(embed=lambda _, batch: batch[0])
        model.head = nn.Linear(32, classes)
        fit(LVODataset(tensors(blobs(n=1500, classes=classes, spread=0.02))), callback, model, max_epochs=1)
        return [value for value in callback.state_dict()["trained_views"].values() if torch.is_tensor(value)]

    many, few = stored_tensors(150), stored_tensors(3)
    assert [value.shape for value in many] == [value.shape for value in few]
    assert torch.float64 not in {value.dtype for value in many}


def test_passes_become_rare_once_the_scores_settle_and_every_epoch_is_logged():
    model = fit(max_epochs=17)
    assert embedded_epochs() == [0, 3, 15]
    assert [(entry["flagged"], entry["masked"]) for entry in passes()] == [(15, 15)] * 17
    assert not model.wrong(16)


@pytest.mark.parametrize("options", [{"full_passes": True}, {"threshold": 0.6}])
def test_full_passes(options):
    fit(callback=LVOCallback(**options), max_epochs=3)
    assert [entry["embedded"] for entry in passes()] == [151] * 3
