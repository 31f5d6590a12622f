"""Hugging Face models with random weights, small enough to build in a test."""

import random

import torch
import transformers

from toy_training import DATA

TOPICS = ["goal match team coach", "vote law party senate", "chip code cloud robot"]


def texts():
    """One for each row of the toy data, in the words of its true class."""
    rng = random.Random(0)
    return [" ".join(rng.choices(TOPICS[truth].split(), k=rng.randint(8, 16))) for truth in DATA.truth]


def text_model(folder):
    torch.manual_seed(0)
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *" ".join(TOPICS).split()]
    transformers.BertTokenizer(vocab={word: at for at, word in enumerate(words)}).save_pretrained(folder)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).save_pretrained(folder)
    return folder


def picture_model(folder):
    torch.manual_seed(0)
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(folder)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    transformers.ViTModel(transformers.ViTConfig(image_size=8, patch_size=4, **sizes)).save_pretrained(folder)
    return folder


def sound_model(folder):
    torch.manual_seed(0)
    transformers.WhisperFeatureExtractor().save_pretrained(folder)
    sizes = {"layers": 2, "attention_heads": 2, "ffn_dim": 32}
    sizes = {f"{part}_{name}": size for part in ("encoder", "decoder") for name, size in sizes.items()}
    tokens = dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"), 0)
    config = transformers.WhisperConfig(vocab_size=4, d_model=32, begin_suppress_tokens=None, **sizes, **tokens)
    transformers.WhisperModel(config).save_pretrained(folder)
    return folder
