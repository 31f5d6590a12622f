"""Encodes a picture with a vision transformer or a convolutional network."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_lvo.common.pictures import plain_picture
from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder


class PictureEncoder(HuggingFaceEncoder):
    """Encodes each picture as its first token beside the mean of all its tokens, or as the mean of a feature map."""

    kind = "pictures"
    preprocessor_class = "AutoImageProcessor"
    tower = "vision_model"
    cpu_batch_size = 2
    #: Further arguments of the model's ``forward``.
    forward_options: Mapping[str, Any] = {}

    def _prepare(self) -> None:
        if hasattr(self.model.config, "mask_ratio"):  # A masked autoencoder hides most patches even in eval mode.
            self.model.config.mask_ratio = 0.0

    def pixels(self, picture: Any, **options: Any) -> Tensor:
        """Return a PIL image as the model's input, shape (3, height, width). ``options`` go to the image processor."""
        inputs = self.preprocess([plain_picture(picture).convert("RGB")], return_tensors="pt", **options)
        pixels: Tensor = inputs["pixel_values"][0]
        return pixels

    def states(self, pixels: Tensor) -> Tensor:
        """Return the last hidden states for a batch of :meth:`pixels`.

        A transformer gives the shape (n_pictures, n_tokens, width), with the patches last and in reading order. A
        convolutional network gives (n_pictures, height, width, n_channels).
        """
        output = self.model(pixel_values=pixels.to(self.device), **self.forward_options)
        states: Tensor = output.last_hidden_state
        order = getattr(output, "ids_restore", None)
        if order is not None:  # A masked autoencoder shuffles its patches.
            states = torch.cat([states[:, :1], states[:, 1:].take_along_dim(order[..., None], 1)], 1)
        return states if states.ndim != 4 or self._has_channels_last(states) else states.permute(0, 2, 3, 1)

    def _has_channels_last(self, states: Tensor) -> bool:
        layout = getattr(getattr(self.model, "timm_model", None), "output_fmt", None)
        return layout == "NHWC" or states.shape[1] == states.shape[2] != states.shape[3]

    def _pooled(self, pixels: Tensor) -> Tensor:
        # The model's pooler is not used, because a classifier's checkpoint lacks its weights.
        states = self.states(pixels)
        return states.mean((1, 2)) if states.ndim == 4 else torch.cat([states[:, 0], states.mean(1)], 1)

    def _encode(self, samples: list[Any]) -> Tensor:
        inputs = list(map(self.pixels, samples))
        if len({pixels.shape for pixels in inputs}) == 1:
            return self._pooled(torch.stack(inputs))
        # Some processors keep each picture's proportions, and padding them to one size would change the vectors.
        return torch.cat([self._pooled(pixels[None]) for pixels in inputs])
