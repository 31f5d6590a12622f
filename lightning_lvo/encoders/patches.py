"""Encodes a whole picture as a map of patch vectors, for boxes and masks."""

import inspect
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from PIL import Image

from lightning_lvo.encoders.encoding import Advance, encode_in_batches
from lightning_lvo.encoders.pictures import PictureEncoder

# Every usual stride divides this: 4, 8, 14, 16, 28 and 32.
_SIDE = 224


class PatchEncoder(PictureEncoder):
    """Encodes each picture without cropping it, with its longer side scaled to ``side`` pixels."""

    cpu_batch_size = 1
    cache_dtype = "<f2"

    def __init__(self, name: str, device: torch.device, side: int) -> None:
        super().__init__(name, device)
        self.identity += " patches"
        self.side = side
        if "interpolate_pos_encoding" in inspect.signature(self.model.forward).parameters:
            self.forward_options = {"interpolate_pos_encoding": True}
        with self.refusing(), torch.no_grad():
            self.stride = self._find_stride()
            self.n_channels = self.feature_maps([Image.new("RGB", (8 * self.stride, 4 * self.stride))])[0].shape[2]

    def _states(self, picture: Image.Image) -> torch.Tensor:
        return self.states(self.pixels(picture, do_resize=False, do_center_crop=False)[None])[0]

    def _find_stride(self) -> int:
        """Return how many pixels lie between two patches, from how their number grows with the picture."""
        narrow, wide = (self._states(Image.new("RGB", (n * _SIDE, _SIDE))).shape[:-1].numel() for n in (1, 2))
        stride = _SIDE / (wide - narrow) ** 0.5
        if not stride.is_integer():
            raise ValueError("it gives no grid of patches")
        return int(stride)

    def scaled(self, picture: Image.Image) -> Image.Image:
        """Return the picture at the size at which it is encoded, which is a whole number of patches."""
        scale = self.side / max(picture.size) / self.stride
        width, height = (max(1, round(length * scale)) * self.stride for length in picture.size)
        return picture.convert("RGB").resize((width, height), Image.Resampling.BICUBIC)

    def feature_maps(self, pictures: list[Any]) -> list[np.ndarray]:
        """Return a map of the shape (height, width, n_channels) for each of the :meth:`scaled` pictures."""
        maps = []
        for picture in pictures:
            height, width = picture.height // self.stride, picture.width // self.stride
            with self.refusing(), torch.no_grad():
                patches = self._states(picture).flatten(0, -2)[-height * width :]
            largest = torch.finfo(torch.float16).max
            maps.append(patches.reshape(height, width, -1).clamp(-largest, largest).half().cpu().numpy())
        return maps


def encode_patches(model: PatchEncoder, pictures: Iterable[Image.Image], advance: Advance) -> Iterator[np.ndarray]:
    """Yield each picture's map as float16, shape (n_channels, height, width). No picture is encoded twice."""
    heights: deque[int] = deque()

    def scaled() -> Iterator[Image.Image]:
        for picture in map(model.scaled, pictures):
            heights.append(picture.height // model.stride)
            yield picture

    for values in encode_in_batches(model, model.feature_maps, scaled(), advance):
        yield values.reshape(heights.popleft(), -1, model.n_channels).transpose(2, 0, 1)
