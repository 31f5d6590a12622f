"""A label is what the loss compares the output with. Training that has none is refused by name, before a step."""

import lightning as L
import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import toy_labels
from lightning_lvo import LVOCallback, LVODataset
from toy_training import DATA, tensors, trainer

X, Y, ROWS = tensors().tensors
OTHER, THIRD = X.roll(1, 0), X.roll(2, 0)
SOURCE, SIGN = ROWS // 5 % 3, (ROWS % 2).float()
IDS = torch.randint(30, (151, 9), generator=torch.Generator().manual_seed(0))


class Net(L.LightningModule):
    def __init__(self, loss, width=3, net=None):
        super().__init__()
        torch.manual_seed(0)
        self.net = net or nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, width))
        self.tower, self.loss, self.steps = nn.Linear(8, width), loss, 0

    def forward(self, x):
        return self.net(x)

    def on_train_batch_start(self, batch, index):
        self.steps += 1

    def training_step(self, batch):
        return self.loss(self, batch) if isinstance(batch, dict) else self.loss(self, *batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


def fit(model, data, **options):
    callback = LVOCallback("flag", **options)
    trainer(callback, max_epochs=1).fit(model, data if isinstance(data, DataLoader) else DataLoader(data, 32))
    return callback.report


def assert_refused(message, model, data):
    with pytest.raises(ValueError, match=message):
        fit(model, data)
    assert model.steps == 0


def dicts(**columns):
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def in_one_batch(m, a, b, *_):
    chosen, rejected = m(torch.cat([a, b])).chunk(2)
    return F.softplus(rejected - chosen).mean()


def margin_loss(m, a, b, same):
    distance = F.pairwise_distance(m(a), m(b))
    return (same * distance**2 + (1 - same) * F.relu(3 - distance) ** 2).mean()


def triplet_by_hand(m, a, p, n, _):
    anchor = m(a)
    return F.relu(5 + (anchor - m(p)).norm(dim=1) - (anchor - m(n)).norm(dim=1)).mean()


COMPARISONS = [
    ("preference pairs", 1, (X, OTHER), lambda m, a, b: -F.logsigmoid(m(a) - m(b)).mean()),
    ("preference pairs", 1, (X, OTHER, SOURCE), in_one_batch),
    (
        "preference pairs",
        1,
        (X, OTHER, SOURCE),
        lambda m, a, b, margin: F.softplus(m(b)[:, 0] - m(a)[:, 0] - margin).mean(),
    ),
    (
        "preference pairs",
        1,
        (X, OTHER, 2 * SIGN - 1),
        lambda m, a, b, y: F.margin_ranking_loss(m(a)[:, 0], m(b)[:, 0], y),
    ),
    (
        "preference pairs",
        1,
        (X, OTHER, SIGN),
        lambda m, a, b, y: F.binary_cross_entropy_with_logits((m(a) - m(b))[:, 0], y),
    ),
    ("triplets", 4, (X, OTHER, THIRD), lambda m, a, p, n: F.triplet_margin_loss(m(a), m(p), m(n))),
    ("triplets", 4, (X, OTHER, THIRD, Y), triplet_by_hand),
    ("contrastive pairs", 4, (X, OTHER, SIGN), margin_loss),
    ("contrastive pairs", 4, (X, OTHER, Y), lambda m, a, b, _: F.cross_entropy(m(a) @ m(b).T, torch.arange(len(a)))),
    ("contrastive pairs", 4, (X, OTHER), lambda m, a, b: F.cross_entropy(m(a) @ m.tower(b).T, torch.arange(len(a)))),
    ("contrastive pairs", 4, (X, OTHER, X[:, 0]), lambda m, a, b, y: F.mse_loss(F.cosine_similarity(m(a), m(b)), y)),
]


@pytest.mark.parametrize(("kind", "width", "columns", "loss"), COMPARISONS)
def test_a_loss_that_compares_samples_is_refused_by_name(kind, width, columns, loss):
    assert_refused(kind, Net(loss, width), TensorDataset(*columns))


def test_pairs_in_a_wrapper_of_your_own_are_refused_too():
    kind, width, columns, loss = COMPARISONS[0]
    assert_refused(kind, Net(loss, width), LVODataset(TensorDataset(*columns)))


def words(vocabulary=30):
    return nn.Sequential(nn.Embedding(30, 16), nn.Linear(16, vocabulary))


def test_language_models_are_refused_by_name():
    def next_word(m, x, y, *_):
        return F.cross_entropy(m(x).flatten(0, 1), y.flatten())

    def one_hot_by_hand(m, ids, length):
        scores = m(F.one_hot(ids % 8, 8).float()).log_softmax(2)[:, :-1].gather(2, ids[:, 1:, None] % 8)
        return -(scores.sum((1, 2)) / length).mean()

    shifted = TensorDataset(IDS[:, :-1], IDS[:, 1:], SOURCE)
    assert_refused("language modeling", Net(next_word, net=words(32)), shifted)
    assert_refused("language modeling", Net(one_hot_by_hand, 8), TensorDataset(IDS, SOURCE + 1))
    is_hidden = IDS.roll(1, 0) < 6
    masked = TensorDataset(IDS.masked_fill(is_hidden, 0), IDS.masked_fill(~is_hidden, -100))
    assert_refused("language modeling", Net(next_word, net=words()), masked)


def test_a_hugging_face_language_model_is_refused_by_name():
    config = transformers.GPT2Config(vocab_size=30, n_embd=8, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0)
    model = Net(lambda m, b: m.net(b["ids"], labels=b["ids"]).loss, net=transformers.GPT2LMHeadModel(config))
    assert_refused("language modeling", model, dicts(ids=IDS, domain=SOURCE))


def test_words_that_the_collate_function_hides_are_refused_by_name():
    def hide(items):
        ids = torch.stack([item["ids"] for item in items])
        is_hidden = torch.rand(ids.shape) < 0.2
        return {"input_ids": ids.masked_fill(is_hidden, 1), "labels": ids.masked_fill(~is_hidden, -100)}

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    bert = transformers.BertForMaskedLM(transformers.BertConfig(vocab_size=30, **sizes))
    loader = DataLoader(dicts(ids=IDS, label=SOURCE), 32, collate_fn=hide)
    assert_refused("language modeling", Net(lambda m, batch: m.net(**batch).loss, net=bert), loader)


def test_a_stream_without_labels_is_refused_before_its_first_step():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(zip(X, OTHER, SOURCE, strict=True))

    assert_refused("preference pairs", Net(in_one_batch, 1), Stream())
    assert_refused(r"does not depend on item\[2\]", Net(lambda m, a, *_: F.mse_loss(m(a), a), 8), Stream())


def test_a_weight_is_no_label():
    model = Net(lambda m, x, weight: ((m(x) - x).square().mean(1) * weight).mean(), 8)
    assert_refused("only weighs the loss", model, TensorDataset(X, SOURCE + 1))


def test_masks_and_boxes_beside_a_number_are_refused_by_name():
    def dice(m, batch):
        return 1 - (m(batch["x"]).sigmoid().view(-1, 2, 2) * batch["mask"]).mean()

    assert_refused("segmentation", Net(dice, 4), dicts(x=X, mask=(X[:, :4] > 0).view(-1, 2, 2), city=SOURCE))

    def only_in_training(m, images, targets):
        assert m.training
        return m(torch.stack(images)).sum()

    items = [(x, {"boxes": torch.rand(1 + row % 2, 4), "iscrowd": row % 2}) for row, x in enumerate(X)]
    loader = DataLoader(items, 32, collate_fn=lambda some: tuple(zip(*some, strict=True)))
    assert_refused("object detection", Net(only_in_training), loader)


def test_an_autoencoder_has_no_label_until_one_is_named():
    def model():
        return Net(lambda m, x, _: F.mse_loss(m(x), x), 8)

    assert_refused(r"does not depend on item\[1\].*label_key", model(), TensorDataset(X, Y))
    assert_refused("goes into the network|no label", Net(lambda m, b: F.mse_loss(m(b["y"]), b["y"]), 8), dicts(y=X))
    assert set(fit(model(), TensorDataset(X, Y), label_key=1).indices) == DATA.wrong


@pytest.mark.parametrize(
    "loss",
    [
        lambda m, x, site, y: F.mse_loss(m(x)[:, 0], y),
        lambda m, x, weight, y: (F.mse_loss(m(x)[:, 0], y, reduction="none") * weight).mean(),
        lambda m, x, weight, y: ((m(x)[:, 0] - y) ** 2 * weight).mean(),
    ],
    ids=["unused", "a weight", "a weight in a custom loss"],
)
def test_a_number_that_looks_like_a_class_does_not_hide_the_target(loss):
    data = toy_labels.numbers()
    columns = torch.tensor(data.x), torch.arange(len(data.x)) % 3 + 1, torch.tensor(data.given).float()
    report = fit(Net(loss, 1), TensorDataset(*columns))
    assert report.task == "regression" and data.f1(report.indices) > 0.9


def supervised_contrastive(m, a, b, y):
    vectors, labels = torch.cat([m(a), m(b)]), y.repeat(2)
    return -((vectors @ vectors.T).log_softmax(1) * (labels[:, None] == labels)).mean()


@pytest.mark.parametrize(
    "loss",
    [
        supervised_contrastive,
        lambda m, a, b, y: F.cross_entropy(m(a), y) + F.mse_loss(m(a), m(b)),
        lambda m, a, b, y: F.cross_entropy((m(a) + m(b)) / 2, y),
        lambda m, a, b, y: 0 * F.cross_entropy(m(a), y) + m(b).square().mean(),
    ],
    ids=["supervised contrastive", "consistency", "mean of views", "a warm-up weight of 0"],
)
def test_two_views_of_a_labeled_sample_are_no_pair(loss):
    assert set(fit(Net(loss), TensorDataset(X, 0.9 * X, Y)).indices) == DATA.wrong
