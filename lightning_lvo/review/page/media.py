"""Turns a sample's picture or sound, given as a path or as bytes, into what a browser can show or play."""

import io
from contextlib import suppress

from lightning_lvo.records.previews import as_preview

SOUND_ENDINGS = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".m4a", ".aif", ".aiff", ".au")
_SOUND_STARTS = (b"fLaC", b"OggS", b"ID3", b"\xff\xfb", b"\xff\xf3")
_SHOWN_BY_BROWSERS = (".jpg", ".jpeg", ".gif", ".webp", ".bmp", ".avif")
# A PNG file's header gives the bits of a channel and the type of color at these places. The last two types have alpha.
_PNG_DEPTH, _PNG_COLOR, _PNG_GRAY_WITH_ALPHA = 24, 25, 4


def is_sound(media: str | bytes) -> bool:
    """Return whether ``media`` is a sound, and not a picture."""
    if isinstance(media, str):
        return media.lower().endswith(SOUND_ENDINGS)
    return media.startswith(_SOUND_STARTS) or media[8:12] == b"WAVE"


def is_shown_by_browsers(media: str | bytes) -> bool:
    """Return whether browsers show the picture well.

    They read no TIFF, show most 16-bit pictures nearly black, and lose ink of the page's color on a transparent ground.
    """
    if isinstance(media, str) and not media.lower().endswith(".png"):
        return media.lower().endswith(_SHOWN_BY_BROWSERS)
    with suppress(OSError, IndexError), open(media, "rb") if isinstance(media, str) else io.BytesIO(media) as file:
        start = file.read(_PNG_COLOR + 1)
        if start.startswith(b"\x89PNG"):
            return start[_PNG_DEPTH] <= 8 and start[_PNG_COLOR] < _PNG_GRAY_WITH_ALPHA
        return start.startswith(b"\xff\xd8\xff")  # JPEG
    return False


def as_png(media: str | bytes) -> bytes:
    """Return the picture as a plain PNG file. It raises an ``OSError`` if the picture cannot be read."""
    from lightning_lvo.common.pictures import read_picture  # It loads Pillow, which most commands do not need.

    file = io.BytesIO()
    read_picture(media).save(file, "png", compress_level=1)
    return file.getvalue()


def thumbnail(media: str | bytes) -> str:
    """Return a small copy of the picture as a data URL, or an empty string if it cannot be read."""
    from PIL.Image import DecompressionBombError

    from lightning_lvo.common.pictures import read_picture

    with suppress(OSError, ValueError, SyntaxError, DecompressionBombError):
        return as_preview(read_picture(media))["picture"]
    return ""
