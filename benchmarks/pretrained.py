"""The pretrained models that the benchmarks fine-tune. They are downloaded from Hugging Face."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from networks import Classifier

RESNET = "resnet18.a1_in1k"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
_SIDE, _TOKENS = 64, 32
_IMAGENET_MEAN, _IMAGENET_STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]


class FineTuner(Classifier):
    """Trained by AdamW on a one-cycle schedule."""

    learning_rate: float

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate, fused=True)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class ResNet(FineTuner):
    """timm's ResNet-18 with ImageNet weights."""

    learning_rate = 1e-3

    def __init__(self) -> None:
        import timm

        super().__init__()
        self.body = timm.create_model(RESNET, pretrained=True, num_classes=0)
        self.head = nn.Linear(512, 10)


class _MeanPooled(nn.Module):
    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        self.model = AutoModel.from_pretrained(MINILM, add_pooling_layer=False).train()

    def forward(self, ids: Tensor) -> Tensor:
        mask = ids > 0
        states = self.model(input_ids=ids, attention_mask=mask).last_hidden_state
        return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


class MiniLM(FineTuner):
    """all-MiniLM-L6-v2 with mean pooling."""

    learning_rate = 1e-4

    def __init__(self) -> None:
        super().__init__()
        self.body = _MeanPooled()
        self.head = nn.Linear(384, 4)


def for_resnet(pixels: np.ndarray) -> Tensor:
    """uint8 images, enlarged and normalized."""
    enlarged = nn.functional.interpolate(torch.from_numpy(pixels) / 255, _SIDE, mode="bilinear")
    return (enlarged - _IMAGENET_MEAN) / _IMAGENET_STD


def for_minilm(texts: np.ndarray) -> Tensor:
    """Token ids, padded with 0."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MINILM)
    options = {"padding": "max_length", "truncation": True, "max_length": _TOKENS, "return_tensors": "pt"}
    return tokenizer(texts.tolist(), **options)["input_ids"]
