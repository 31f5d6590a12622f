"""An encoder gives right vectors, or refuses."""

import json

import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from tokenizers import Tokenizer, models, pre_tokenizers

import tiny_models
from lightning_lvo import LVOWarning
from lightning_lvo.encoders import eight_bits
from lightning_lvo.encoders.encoding import encode_all, encode_words
from lightning_lvo.encoders.pictures import PictureEncoder
from lightning_lvo.encoders.sounds import Sound

CPU = torch.device("cpu")
SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
PICTURES = [Image.fromarray(one) for one in np.random.default_rng(0).integers(0, 255, (2, 32, 32, 3), dtype=np.uint8)]
TEXTS = [
    " ".join(np.random.default_rng(row).choice(["a", "b"], 1 + row % 9, p=[row / 40, 1 - row / 40]))
    for row in range(40)
]


def tokenizer(**options):
    words = Tokenizer(models.WordLevel({"<s>": 0, "<pad>": 1, "<unk>": 2, "a": 3, "b": 4}, "<unk>"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    options = {"pad_token": "<pad>", "unk_token": "<unk>"} | options
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, **options)


def bert(**sizes):
    return transformers.BertModel(transformers.BertConfig(vocab_size=5, **SMALL | sizes))


def gpt2():
    return transformers.GPT2Model(transformers.GPT2Config(vocab_size=5, n_embd=16, n_layer=1, n_head=2))


def saved(folder, *parts):
    for part in parts:
        part.save_pretrained(folder)
    return folder


def vectors(name, samples, **options):
    return encode_all(name, samples, CPU, lambda _: None, **options)


@pytest.mark.parametrize("model", [bert, gpt2])
def test_a_folder_without_a_tokenizer_is_refused(model):
    with pytest.raises(ValueError, match="Cannot load encoder='model' as a model for texts"):
        vectors(saved("model", model()), ["a b"])


def test_a_checkpoint_that_lacks_weights_is_refused():
    saved("model", bert(), tokenizer(), bert(num_hidden_layers=2).config)
    with pytest.raises(ValueError, match="would be random"):
        vectors("model", ["a b"])


def test_a_model_for_another_kind_of_sample_is_refused():
    with pytest.raises(ValueError, match="as a model for pictures"):
        vectors(saved("model", bert(), tokenizer()), PICTURES)


def test_texts_in_words_that_the_model_lacks_cost_a_warning():
    with pytest.warns(LVOWarning, match="does not know most words"):
        vectors(saved("model", bert(), tokenizer()), ["x y z " * 20])


def test_two_models_never_share_vectors_even_under_one_name(monkeypatch):
    monkeypatch.setattr(transformers.AutoTokenizer, "from_pretrained", lambda *_, **__: tokenizer())
    monkeypatch.setattr(transformers.AutoModel, "from_pretrained", lambda *_, **__: bert())
    first, second, third = (vectors(name, ["a b"]) for name in ("someone/one", "someone/two", "someone/one"))
    assert not np.allclose(first, second) and not np.allclose(first, third)


@pytest.mark.parametrize(
    "config",
    [
        transformers.RobertaConfig(vocab_size=5, max_position_embeddings=130, **SMALL),
        transformers.MPNetConfig(vocab_size=5, max_position_embeddings=40, **SMALL),
        transformers.XLNetConfig(vocab_size=5, d_model=16, n_layer=1, n_head=2, d_inner=16),
        transformers.GPT2Config(vocab_size=5, n_embd=16, n_layer=1, n_head=2, n_positions=20),
    ],
    ids=lambda config: config.model_type,
)
def test_a_long_text_is_cut_to_what_the_model_takes(config):
    name = saved("model", transformers.AutoModel.from_config(config), tokenizer())
    assert vectors(name, ["a b " * 300]).shape == (1, 16)
    assert np.abs(encode_words(name, [["a", "b"] * 300], CPU, lambda _: None)[0]).sum(1).all()


@pytest.mark.parametrize(
    "options", [{"padding_side": "left"}, {"model_input_names": ["input_ids"]}, {"pad_token": None}]
)
def test_a_vector_does_not_depend_on_its_batch(options):
    parts = gpt2(), tokenizer(**options)
    one, two = saved("one", *parts), saved("two", *parts)
    assert np.allclose(vectors(one, ["a b"]), vectors(two, ["a b", "b a " * 9])[:1], atol=1e-4)
    alone = encode_words(one, [["b"]], CPU, lambda _: None)[0]
    assert np.allclose(alone, encode_words(two, [["b"], [], ["a"] * 9], CPU, lambda _: None)[0], atol=1e-4)


def test_empty_and_damaged_texts_get_a_vector():
    name = saved("model", gpt2(), tokenizer())
    assert np.isfinite(vectors(name, [""])).all() and np.isfinite(vectors(name, ["", "a \ud83d"])).all()


@pytest.mark.parametrize("architecture", ["test_mambaout", "test_resnet"])
def test_a_timm_model_gives_its_channels_wherever_it_keeps_them(architecture, tmp_path):
    model = pytest.importorskip("timm").create_model(architecture)
    config = {"architecture": architecture, "num_classes": model.num_classes, "pretrained_cfg": model.pretrained_cfg}
    (tmp_path / "config.json").write_text(json.dumps(config))
    torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    assert vectors(tmp_path, PICTURES).shape == (2, model.num_features)


def test_a_masked_autoencoder_sees_every_patch_in_its_place():
    model = transformers.ViTMAEModel(transformers.ViTMAEConfig(image_size=32, patch_size=8, **SMALL))
    encoder = PictureEncoder(
        saved("model", model, transformers.ViTImageProcessor(size={"height": 32, "width": 32})), CPU
    )
    first, second = (encoder.states(encoder.pixels(PICTURES[0])[None]) for _ in range(2))
    assert first.shape[1] == 17 and torch.allclose(first, second, atol=1e-4)


def tone(frequency, rate, seconds=1.0):
    return Sound(np.sin(2 * np.pi * frequency * np.arange(int(seconds * rate)) / rate).astype(np.float32), rate)


def test_resampling_keeps_the_pitch_and_the_volume():
    assert np.allclose(tone(440, 44100).at_rate(16000), tone(440, 16000).samples, atol=1e-3)


def wav2vec2():
    layers = {"conv_dim": (8, 8), "conv_stride": (20, 16), "conv_kernel": (40, 20), "num_conv_pos_embedding_groups": 2}
    return transformers.Wav2Vec2Model(
        transformers.Wav2Vec2Config(**SMALL, **layers)
    ), transformers.Wav2Vec2FeatureExtractor()


@pytest.mark.parametrize("build", ["whisper", "wav2vec2"])
def test_sounds_of_any_length_and_rate_are_told_apart_by_pitch(build):
    name = tiny_models.sound_model("model") if build == "whisper" else saved("model", *wav2vec2())
    low, same, high, *odd = vectors(
        name, [tone(300, 16000), tone(300, 22050), tone(3000, 16000), tone(300, 8000, 0), tone(300, 8000, 11)]
    )
    assert np.linalg.norm(low - same) < 0.5 * np.linalg.norm(low - high) and np.isfinite(odd).all()


@pytest.fixture
def wide_model():
    pytest.importorskip("onnx")
    return saved("model", bert(hidden_size=128, intermediate_size=128), tokenizer())


def test_eight_bits_give_nearly_the_same_vectors_and_have_their_own_cache(wide_model):
    exact, rounded = vectors(wide_model, TEXTS), vectors(wide_model, TEXTS, eight_bits=True)
    assert 0 < np.linalg.norm(rounded - exact) < 0.05 * np.linalg.norm(exact - exact.mean(0))
    assert np.array_equal(vectors(wide_model, TEXTS), exact)


def test_eight_bits_on_several_threads_give_the_same_vectors(wide_model, monkeypatch):
    expected, n_threads = vectors(wide_model, TEXTS, eight_bits=True), torch.get_num_threads()
    monkeypatch.setenv("LIGHTNING_LVO_CACHE", "other")
    torch.set_num_threads(3)
    try:
        assert np.allclose(vectors(wide_model, TEXTS, eight_bits=True), expected, atol=1e-3)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(n_threads)


def test_a_model_that_eight_bits_would_spoil_stays_in_float32():
    pytest.importorskip("onnx")
    layer, inputs = torch.nn.Linear(128, 128), torch.randn(4, 128)
    inputs[:, 0] = 1e4  # The other inputs all round to zero beside it.
    exact = layer(inputs)
    assert not eight_bits.use_eight_bits(layer, lambda: layer(inputs).detach().numpy())
    assert torch.equal(layer(inputs), exact)


def checkpoint(family):
    """Return a small model as people save it, often with a head or a second tower, its preprocessing, and samples."""
    words, pixels = {"vocab_size": 5, **SMALL}, {"image_size": 32, "patch_size": 8, **SMALL}
    pictures = transformers.ViTImageProcessor(size={"height": 32, "width": 32}), PICTURES
    sounds = [tone(300, 16000), tone(3000, 16000)]
    if family.startswith("clip"):
        model = transformers.CLIPModel(transformers.CLIPConfig(text_config=words, vision_config=pixels))
        return model, *((tokenizer(), ["a", "b a"]) if family == "clip for texts" else pictures)
    if family == "t5 encoder":
        config = transformers.T5Config(vocab_size=5, d_model=16, d_ff=16, num_layers=1, num_heads=2)
        return transformers.T5EncoderModel(config), tokenizer(), ["a", "b a"]
    if family == "masked bert":
        return transformers.BertForMaskedLM(transformers.BertConfig(**words)), tokenizer(), ["a", "b a"]
    if family == "ast":
        model = transformers.ASTForAudioClassification(transformers.ASTConfig(max_length=100, **SMALL))
        return model, transformers.ASTFeatureExtractor(max_length=100), sounds
    if family == "clap":
        audio = {
            "depths": [1, 1, 1, 1],
            "num_attention_heads": [1] * 4,
            "patch_embeds_hidden_size": 4,
            "hidden_size": 32,
        }
        model = transformers.ClapModel(transformers.ClapConfig(text_config=words, audio_config=audio))
        return model, transformers.ClapFeatureExtractor(truncation="rand_trunc"), sounds
    configs = {
        "vit": transformers.ViTConfig(**pixels),
        "resnet": transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4, 8], depths=[1, 1]),
        "swin": transformers.SwinConfig(image_size=32, embed_dim=8, depths=[1, 1], num_heads=[1, 1], window_size=4),
    }
    return transformers.AutoModelForImageClassification.from_config(configs[family]), *pictures


@pytest.mark.parametrize(
    "family",
    ["clip for texts", "clip for pictures", "t5 encoder", "masked bert", "vit", "resnet", "swin", "ast", "clap"],
)
def test_checkpoints_of_other_families_give_vectors_that_do_not_change_between_loads(family):
    model, preprocessor, samples = checkpoint(family)
    first, second = (vectors(saved(name, model, preprocessor), samples) for name in ("one", "two"))
    assert np.allclose(first, second, atol=1e-5) and not np.allclose(*first)
