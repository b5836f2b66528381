"""From the fields of an `Image`, or the bytes of a JPEG or a PNG, to a picture. Anything else is an `UnusableImage`."""

import re
import struct
from typing import Any

import numpy as np

from ...core.errors import quoted
from ...core.values import Rejection
from ...detection.finder import UnusableImage
from ...detection.libraries import opencv
from ...detection.picture import Picture

MAX_PIXELS = 64_000_000  # above any camera's video: bounds what one image can cost
MAX_BYTES = 256_000_000
PNG_START, JPEG_START, JPEG_END = b"\x89PNG\r\n\x1a\n", b"\xff\xd8", b"\xff\xd9"
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # the segments that give the size

# Channels, bytes a channel, and which channels show brightness.
_LAYOUTS: dict[str, tuple[int, int, int | slice]] = {
    **dict.fromkeys(("mono8", "8uc1", "nv12", "nv21", "nv24"), (1, 1, 0)),  # the last three start with a grey plane
    **dict.fromkeys(("mono16", "16uc1"), (1, 2, 0)),
    **dict.fromkeys(("yuv422", "uyvy"), (2, 1, 1)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (2, 1, 0)),
    **{f"{name}{8 * size}": (len(name), size, slice(3)) for name in ("rgb", "bgr", "rgba", "bgra") for size in (1, 2)},
    **{f"{8 * size}uc{channels}": (channels, size, slice(3)) for channels in (3, 4) for size in (1, 2)},
    **{f"bayer_{order}{8 * size}": (1, size, 0) for order in ("rggb", "bggr", "gbrg", "grbg") for size in (1, 2)},
}


def raw_picture(height: int, width: int, encoding: str, is_bigendian: int, step: int, data: Any) -> Picture:
    """A view of `data`, which is not copied. Rows may be padded."""
    if (layout := _LAYOUTS.get(encoding.lower())) is None:
        supported = "mono, rgb, bgr, rgba, bgra and Bayer of 8 or 16 bits, yuv422, yuyv and nv12"
        raise _corrupt(f"an image has the encoding {quoted(encoding)}; supported are {supported}")
    _check_size(width, height)
    channels, size, brightness = layout
    if step < width * channels * size or len(data) < step * height:
        raise _corrupt(f"{len(data)} bytes in rows of {step} are too few for {width} by {height} pixels of {encoding}")
    kind = np.dtype(f"{'>' if is_bigendian else '<'}u{size}")
    values: Any = np.ndarray((height, width, channels), kind, data, strides=(step, channels * size, size))
    return Picture(values[..., brightness], encoding.lower().startswith("bayer"))


def compressed_picture(data: bytes, description: str = "") -> Picture:
    """`description` is a CompressedImage's `format`. The size is checked first: a small file can hold a vast image."""
    _check_size(*_stated_size(data))
    cv2 = opencv("reading JPEG and PNG images")
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        values = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        values = None
    if values is None:
        raise _corrupt("an image is damaged: it does not decode")
    # image_transport compresses a mosaic as it is, unless it names another encoding after the semicolon.
    return Picture(values, bool(re.fullmatch(r"bayer\w+;\s*\w+ compressed\s*(bayer\w+)?\s*", description)))


def _stated_size(data: bytes) -> tuple[int, int]:
    try:
        if data.startswith(PNG_START):
            if b"IEND" not in data[-1024:]:
                raise _corrupt("a PNG image is cut short")
            width, height = struct.unpack_from(">II", data, 16)
            return width, height
        if not data.startswith(JPEG_START):
            raise _corrupt("an image is neither a JPEG nor a PNG")
        at = len(JPEG_START)
        while data[at + 1] not in _JPEG_FRAMES:
            at += 1 if data[at + 1] == 0xFF else 2 + struct.unpack_from(">H", data, at + 2)[0]
        if data.rfind(JPEG_END) < at:  # a decoder would fill the rest with grey, and say nothing
            raise _corrupt("a JPEG image is cut short")
        height, width = struct.unpack_from(">HH", data, at + 5)
    except (IndexError, struct.error):
        raise _corrupt("an image's header is damaged or cut short") from None
    return width, height


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        detail = f"an image of {width} by {height} pixels; the limit is {MAX_PIXELS // 10**6} million"
        raise UnusableImage(Rejection.OVERSIZED, detail)
    if min(width, height) < 2:
        raise _corrupt(f"an image of {width} by {height} pixels")


def _corrupt(detail: str) -> UnusableImage:
    return UnusableImage(Rejection.MALFORMED, detail)
