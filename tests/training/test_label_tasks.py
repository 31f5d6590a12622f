"""The one line on tags, numbers, soft labels and tokens."""

import pickle
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import transformers
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

import tiny_models
import toy_labels
from lightning_lvo import LVOCallback, LVODataset
from toy_review import reviewed
from toy_training import DATA, same_weights, trainer

TAGGED, NUMBERS, TOKENS = toy_labels.tags(), toy_labels.numbers(), toy_labels.tokens()
SOFT = toy_labels.Toy(DATA.x, *((0.1 + 0.7 * np.eye(3)[y]).astype(np.float32) for y in (DATA.given, DATA.truth)))


def token_loss(logits, y):
    return F.cross_entropy(logits.flatten(0, 1), y.flatten())


class Net(L.LightningModule):
    def __init__(self, width, loss):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.head, self.loss = nn.Linear(8, 16), nn.Linear(16, width), loss
        self.seen = {}

    def training_step(self, batch):
        x, y, rows = batch
        self.seen.setdefault(self.current_epoch, {}).update(zip(rows.tolist(), y.numpy().copy(), strict=True))
        return self.loss(self.head(self.body(x)), y)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


def padded(items, side="right", value=-100):
    x, y, rows = zip(*items, strict=True)
    return pad_sequence(x, True, padding_side=side), pad_sequence(y, True, value, side), torch.tensor(rows)


def dataset_of(data):
    if data is TOKENS:
        return [
            (torch.tensor(x), torch.tensor(y), row) for row, (x, y) in enumerate(zip(data.x, data.given, strict=True))
        ]
    return TensorDataset(torch.tensor(data.x), torch.tensor(data.given).float(), torch.arange(len(data.x)))


KINDS = {
    "multilabel": (TAGGED, 4, F.binary_cross_entropy_with_logits),
    "regression": (NUMBERS, 1, lambda output, y: F.mse_loss(output[:, 0], y)),
    "multiclass": (SOFT, 3, F.cross_entropy),
    "token": (TOKENS, 3, token_loss),
}


def run(kind, *callbacks, loss=None, dataset=None, ckpt_path=None, epochs=2, **options):
    data, width, usual_loss = KINDS[kind]
    model = Net(width, loss or usual_loss)
    options = {"collate_fn": padded if data is TOKENS else None, **options}
    loader = DataLoader(dataset or dataset_of(data), 32, **options)
    checkpoints = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    trainer(*callbacks, max_epochs=epochs, enable_checkpointing=checkpoints).fit(model, loader, ckpt_path=ckpt_path)
    return model


def served_wrong(model, data, epoch=1):
    """The rows that training got with a value that is neither right nor ignored."""

    def is_wrong(label, truth):
        label = np.atleast_1d(label)[: np.size(truth)]
        return bool(((np.abs(label - truth) > 0.6) & (label != -100)).any())

    return {row for row, label in model.seen[epoch].items() if is_wrong(label, data.truth[row])}


@pytest.mark.parametrize("kind", KINDS)
def test_the_task_is_inferred_and_wrong_labels_are_masked(kind, capsys):
    data = KINDS[kind][0]
    callback = LVOCallback()
    model = run(kind, callback)
    assert f"task: {kind}" in capsys.readouterr().out
    assert data.f1(callback.report.indices) > 0.95 and len(served_wrong(model, data)) <= 1
    assert len(model.seen[1]) == (
        len(data.x) if kind == "token" else pytest.approx(len(data.x) - len(data.wrong), abs=3)
    )


@pytest.mark.parametrize("kind", ["multilabel", "regression", "token"])
def test_a_review_measures_the_noise_and_training_masks_by_it(kind):
    data = KINDS[kind][0]
    decisions = reviewed(data, rounds=(100,))[0]
    dropped = min(data.wrong & set(decisions))
    callback = LVOCallback(corrections=decisions | {dropped: None})
    model = run(kind, callback)
    assert callback.report.noise_rate_interval is not None
    assert not set(decisions) & set(callback.report.indices)
    assert len(served_wrong(model, data)) <= 1


def test_a_masked_token_leaves_the_rest_of_its_sentence():
    model = run("token", LVOCallback())
    for row, served in model.seen[1].items():
        given, truth = TOKENS.given[row], TOKENS.truth[row]
        np.testing.assert_array_equal(served[: len(given)], np.where(given == truth, given, -100))


@pytest.mark.parametrize("kind", KINDS)
def test_relabeling_reaches_persistent_workers_in_the_labels_own_form(kind):
    data = KINDS[kind][0]
    callback = LVOCallback("relabel")
    model = run(kind, callback, num_workers=1, persistent_workers=True)
    mended = [
        row for row in data.wrong if row in model.seen[1] and (np.atleast_1d(model.seen[1][row])[1:4] != -100).all()
    ]
    assert len(mended) > 0.7 * len(data.wrong) and len(served_wrong(model, data)) <= 1
    if kind == "multiclass":
        np.testing.assert_allclose(model.seen[1][mended[0]], data.truth[mended[0]])
    else:
        np.testing.assert_allclose(callback.dataset.labels[mended[0]], data.truth[mended[0]], atol=0.6)
    cleaned = pickle.loads(pickle.dumps(callback.dataset.cleaned()))
    np.testing.assert_allclose(cleaned[cleaned.indices.index(mended[0])][1], data.truth[mended[0]], atol=0.6)


@pytest.mark.parametrize("kind", ["multilabel", "regression", "token"])
def test_flag_changes_nothing_and_a_resumed_run_is_the_same(kind):
    assert same_weights(run(kind), run(kind, LVOCallback("flag")))
    whole = run(
        kind, LVOCallback("relabel", full_passes=True), ModelCheckpoint("saved", "{epoch}", save_top_k=-1), epochs=3
    )
    stored = torch.load("saved/epoch=0.ckpt", weights_only=True)["callbacks"]["LVOCallback"]
    assert all(values.dtype != torch.float64 for values in stored["trained_views"]["entries"].values())
    assert same_weights(
        whole, run(kind, LVOCallback("relabel", full_passes=True), ckpt_path="saved/epoch=0.ckpt", epochs=3)
    )


@pytest.mark.parametrize(
    ("kind", "loss", "options"),
    [
        ("regression", lambda output, y: (output[:, 0] - y).square().mean(), {}),
        ("regression", lambda output, y: F.huber_loss(output, (y[:, None] - 3) / 2), {}),
        ("multilabel", lambda output, y: F.binary_cross_entropy(output.sigmoid(), y), {}),
        ("token", lambda logits, y: F.cross_entropy(logits.transpose(1, 2), y), {}),
        ("token", token_loss, {"collate_fn": lambda items: padded(items, "left")}),
    ],
)
def test_other_losses_and_padding(kind, loss, options):
    callback = LVOCallback()
    run(kind, callback, loss=loss, epochs=1, **options)
    assert callback.report.task == kind and KINDS[kind][0].f1(callback.report.indices) > 0.95


def test_a_masked_token_gets_the_losses_own_ignore_index():
    dataset = [(x, y.clamp(min=-1), row) for x, y, row in dataset_of(TOKENS)]
    model = run(
        "token",
        LVOCallback(),
        loss=lambda logits, y: F.cross_entropy(logits.flatten(0, 1), y.flatten(), ignore_index=-1),
        dataset=dataset,
        collate_fn=lambda items: padded(items, value=-1),
    )
    row = min(TOKENS.wrong)
    assert (model.seen[1][row][np.flatnonzero(TOKENS.given[row] != TOKENS.truth[row])] == -1).all()


def test_whole_numbers_under_a_regression_loss():
    x, y, rows = dataset_of(NUMBERS).tensors
    for scale, task in ((100, "regression"), (0.5, "multiclass")):  # Prices, and ratings as before.
        callback = LVOCallback("flag")
        dataset = TensorDataset(x, (y * scale).round() + 500, rows)
        run("regression", callback, dataset=dataset, loss=lambda output, y: F.l1_loss(output[:, 0], y), epochs=1)
        assert callback.report.task == task
    callback = LVOCallback("flag", task="regression")
    run("regression", callback, dataset=TensorDataset(x, (y / 2).round(), rows), epochs=1)
    assert callback.report.task == "regression"


@pytest.mark.parametrize("kind", ["multilabel", "regression", "token"])
def test_features_and_corrections_on_a_wrapper_of_your_own(kind):
    data = KINDS[kind][0]
    mended, dropped = sorted(data.wrong)[:2]
    dataset = LVODataset(dataset_of(data), corrections={mended: data.truth[mended], dropped: None}, task=kind)
    model = run(kind, LVOCallback(features=data.x), dataset=dataset, epochs=1)
    assert mended in model.seen[0] and dropped not in model.seen[0] and len(served_wrong(model, data, 0)) <= 1


def test_a_hugging_face_token_classifier():
    folder = tiny_models.text_model("tiny")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    rng = np.random.default_rng(0)
    items, wrong = [], set(range(0, 150, 10))
    for row in range(150):
        tags = rng.integers(3, size=rng.integers(4, 9))
        item = tokenizer([rng.choice(tiny_models.TOPICS[tag].split()) for tag in tags], is_split_into_words=True)
        tags[row // 10 % 4] = (tags[row // 10 % 4] + (row in wrong)) % 3
        items.append({**item, "labels": [-100, *tags.tolist(), -100]})

    class Tagger(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = transformers.AutoModelForTokenClassification.from_pretrained(folder, num_labels=3)

        def training_step(self, batch):
            return self.model(**batch).loss

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 3e-3)

    callback = LVOCallback()
    collate = transformers.DataCollatorForTokenClassification(tokenizer)
    trainer(callback).fit(Tagger(), DataLoader(items, 16, collate_fn=collate))
    assert len(set(callback.report.indices) ^ wrong) <= 2 and callback.report.label_scores[10].argmax() == 2
    assert tokenizer.decode(items[10]["input_ids"]) in Path("lvo/previews.json").read_text()


def test_what_is_refused():
    with pytest.raises(ValueError, match="ignore_index"):
        run(
            "token",
            LVOCallback(task="token"),
            loss=lambda logits, y: -logits.log_softmax(2).gather(2, y.clamp(min=0)[..., None]).mean(),
        )
    with pytest.raises(ValueError, match="pseudo_label"):
        run("regression", LVOCallback(pseudo_label=True))
    x, _, rows = dataset_of(NUMBERS).tensors
    with pytest.raises(ValueError, match="pixel or box"):
        masks = TensorDataset(x, torch.randint(3, (400, 2, 2)), rows)
        run(
            "multiclass",
            LVOCallback(),
            dataset=masks,
            loss=lambda logits, y: F.cross_entropy(logits[..., None, None].expand(-1, -1, 2, 2), y),
        )
