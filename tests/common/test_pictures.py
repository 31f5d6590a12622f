"""Pictures of any mode keep what they show."""

import base64
import io

import numpy as np
import pytest
from PIL import Image

from lightning_lvo.common.pictures import plain_picture, read_picture
from lightning_lvo.records.previews import as_preview
from lightning_lvo.training.data.content import as_image

PATTERN = np.kron(np.random.default_rng(0).random((4, 4)) > 0.5, np.ones((8, 8)))


def ink(shade):
    return np.dstack([np.full((32, 32, 3), shade), 255 * PATTERN]).astype(np.uint8)


def with_hot_pixel():
    values = (100 + 50 * PATTERN).astype(np.uint16)
    values[0, 0] = 65535
    return Image.fromarray(values)


def palette_on_clear():
    picture = Image.fromarray(PATTERN.astype(np.uint8))
    picture.putpalette([0] * 6)
    picture.info["transparency"] = 0
    return picture


PICTURES = {
    "12 of 16 bits": lambda: Image.fromarray((300 + 3700 * PATTERN).astype(np.uint16)),
    "big-endian with an offset": lambda: Image.fromarray((32768 + 200 * PATTERN).astype(">u2")),
    "a hot pixel": with_hot_pixel,
    "signed": lambda: Image.fromarray((-1000 + 900 * PATTERN).astype(np.int32)),
    "tiny floats": lambda: Image.fromarray((1e-5 * PATTERN).astype(np.float32)),
    "floats with NaN": lambda: Image.fromarray(np.where(np.eye(32), np.nan, 900 * PATTERN).astype("f")),
    "black ink": lambda: Image.fromarray(ink(0)),
    "white ink": lambda: Image.fromarray(ink(255)),
    "gray with alpha": lambda: Image.fromarray(ink(0)[..., 2:]),
    "a palette with a clear color": palette_on_clear,
    "an unused alpha channel": lambda: Image.fromarray(np.dstack([255 * PATTERN] * 3 + [0 * PATTERN]).astype(np.uint8)),
}


def contrast(picture):
    shades = np.asarray(picture.convert("L"), dtype=float)
    return abs(shades[PATTERN > 0].mean() - shades[PATTERN == 0].mean())


@pytest.mark.parametrize("kind", PICTURES)
def test_the_pattern_survives_in_the_encoders_the_callback_and_the_previews(kind):
    picture = PICTURES[kind]()
    stored = base64.b64decode(as_preview(picture)["picture"].partition(",")[2])
    for shown in (plain_picture(picture), as_image(picture), Image.open(io.BytesIO(stored))):
        assert shown.mode in ("L", "RGB") and contrast(shown) > 150


def test_an_array_with_an_alpha_channel_keeps_its_ink():
    assert contrast(as_image(ink(0))) == 255


def test_a_brighter_picture_stays_brighter():
    dark, light = (plain_picture(Image.fromarray((base + 100 * PATTERN).astype(np.uint16))) for base in (2000, 50000))
    assert np.mean(light) > np.mean(dark) + 50


def test_an_ordinary_picture_is_unchanged_and_a_file_is_turned_upright():
    picture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (4, 6, 3), dtype=np.uint8))
    assert plain_picture(picture).tobytes() == picture.tobytes()
    exif = Image.Exif()
    exif[0x0112] = 6
    picture.save("turned.png", exif=exif)
    assert read_picture("turned.png").size == (4, 6)
