"""Turns a picture of any mode into eight-bit gray or RGB, for the encoders, the previews and the page alike.

Pillow's own ``convert`` clips 16-bit and float values at 255 and drops transparency, which leaves many pictures blank.
"""

import io
from typing import Any

import numpy as np
from PIL import Image, ImageOps

# This share of the pixels is clipped at each end, so that a few hot pixels do not darken the rest.
_CLIPPED_SHARE = 0.001
# A picture that fills less of its type's range is stretched to this share of it. The rest still shows its brightness.
_MIN_CONTRAST = 2 / 3
# Ink that is lighter than this would vanish on white.
_LIGHT_INK = 224


def _from_wide_values(picture: Image.Image) -> Image.Image:
    """Return a 16-bit, 32-bit or float picture as eight-bit gray."""
    values = np.asarray(picture, dtype=np.float64)
    finite = values[np.isfinite(values)]
    if not len(finite):
        return Image.new("L", picture.size)
    low, high = np.quantile(finite, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE])
    if low == high:  # The few pixels that differ are the content.
        low, high = finite.min(), finite.max()
    black, white = min(low, 0), max(high, 1 if picture.mode == "F" else 2**16 - 1)
    contrast = max(_MIN_CONTRAST, (high - low) / (white - black))
    brightness = (low - black) / ((white - black) - (high - low) or 1)
    stretched = (np.nan_to_num(values, nan=low).clip(low, high) - low) / (high - low or 1)
    shades = brightness * (1 - contrast) + contrast * stretched if high > low else np.full(values.shape, brightness)
    return Image.fromarray((255 * shades).round().astype(np.uint8))


def _on_a_background(picture: Image.Image) -> Image.Image:
    """Return a picture with transparency as it looks on white, or on black if what it shows is nearly white."""
    picture = (picture.convert("LA") if picture.mode == "La" else picture).convert("RGBA")
    opacity = np.asarray(picture.getchannel("A"))
    if opacity.min() == 255 or opacity.max() == 0:  # Some programs write zeros into a channel that they do not use.
        return picture.convert("RGB")
    is_light = np.average(np.asarray(picture.convert("L")), weights=opacity) > _LIGHT_INK
    background = Image.new("RGBA", picture.size, "black" if is_light else "white")
    return Image.alpha_composite(background, picture).convert("RGB")


def plain_picture(picture: Image.Image) -> Image.Image:
    """Return a new picture in the mode ``L`` or ``RGB`` that shows what ``picture`` holds."""
    if picture.mode == "F" or picture.mode.startswith("I"):
        return _from_wide_values(picture)
    if picture.mode in ("RGBA", "RGBa", "LA", "La", "P", "PA") or "transparency" in picture.info:
        return _on_a_background(picture)
    return picture.convert("L" if picture.mode == "L" else "RGB")


def read_picture(source: Any) -> Image.Image:
    """Return the plain picture in ``source``, a path or a file's bytes, turned upright as its EXIF tag says."""
    with Image.open(io.BytesIO(source) if isinstance(source, bytes) else source) as picture:
        return plain_picture(ImageOps.exif_transpose(picture))
