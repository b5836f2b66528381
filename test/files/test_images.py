"""Encodings, and images that are corrupt."""

import struct

import numpy as np
import pytest

from quat_ici_ros.core.values import Rejection
from quat_ici_ros.detection.finder import Finder, UnusableImage
from quat_ici_ros.detection.picture import Box
from quat_ici_ros.files.images.decoding import compressed_picture, raw_picture
from support.pictures import cv2, encoded, pasted, swarm_of

SHARP, CORNERS = pasted(left=101, top=61)
GREY = cv2.GaussianBlur(SHARP, (0, 0), 0.8)
TINTED = (GREY[..., None] * np.array([1.0, 0.8, 0.5])).round().astype(np.uint8)
NEUTRAL = np.full_like(GREY, 128)
JPEG, PNG = encoded(GREY, ".jpg"), encoded(GREY)


def mosaic(order):
    channels = np.reshape(["rgb".index(letter) for letter in order], (2, 2))
    return np.take_along_axis(TINTED, np.tile(channels, (120, 160))[..., None], axis=2)[..., 0]


ENCODED = {
    "mono8": GREY,
    "8UC1": GREY,
    "mono16": GREY.astype("<u2") * 257,
    "16UC1": (GREY.astype("u2") * 16).astype(">u2"),  # twelve bits, big-endian
    "rgb8": TINTED,
    "bgra8": np.dstack([TINTED[..., ::-1], np.random.default_rng(0).integers(256, size=GREY.shape, dtype=np.uint8)]),
    "bgr16": TINTED[..., ::-1].astype("<u2") * 257,
    "yuv422": np.dstack([NEUTRAL, GREY]),
    "yuv422_yuy2": np.dstack([GREY, NEUTRAL]),
    "nv12": np.vstack([GREY, NEUTRAL[:120]]),
    **{f"bayer_{order}8": mosaic(order) for order in ("rggb", "bggr", "gbrg", "grbg")},
    "bayer_grbg16": mosaic("grbg").astype("<u2") * 4,
}


def corners_in(picture):
    return Finder(swarm_of(tags={0: "36h11"}), "cam0").find(picture)[1]


@pytest.mark.parametrize("padding", [0, 7])
@pytest.mark.parametrize("encoding", ENCODED)
def test_every_encoding_gives_the_same_corners(encoding, padding):
    values = ENCODED[encoding]
    rows = [row.tobytes() + b"\xff" * padding for row in values]
    picture = raw_picture(240, 320, encoding, values.dtype.byteorder == ">", len(rows[0]), b"".join(rows))
    assert corners_in(picture) == pytest.approx(CORNERS, abs=0.1)
    assert np.array_equal(picture.grey(Box(3, 0, 50, 41)), picture.grey(picture.box)[:41, 3:50])


@pytest.mark.parametrize(
    ("data", "description"),
    [
        (JPEG + bytes(100), "jpeg"),  # as a webcam pads it
        (encoded(TINTED, ".jpg"), "rgb8; jpeg compressed bgr8"),
        (encoded(ENCODED["mono16"]), "mono16; png compressed "),
        (encoded(mosaic("rggb")), "bayer_rggb8; png compressed "),
    ],
    ids=["padded", "colour", "deep", "mosaic"],
)
def test_compressed_images(data, description):
    assert corners_in(compressed_picture(data, description)) == pytest.approx(CORNERS, abs=0.1)


@pytest.mark.parametrize(
    ("load", "reason", "words"),
    [
        (lambda: raw_picture(240, 320, "32FC1", 0, 1280, bytes(307200)), Rejection.MALFORMED, "'32FC1'"),
        (lambda: raw_picture(240, 320, "rgb8", 0, 320, bytes(230400)), Rejection.MALFORMED, "too few"),
        (lambda: raw_picture(240, 320, "mono8", 0, 320, bytes(76799)), Rejection.MALFORMED, "too few"),
        (lambda: raw_picture(0, 0, "mono8", 0, 0, b""), Rejection.MALFORMED, "0 by 0"),
        (lambda: raw_picture(2**31, 2**31, "mono8", 0, 0, b""), Rejection.OVERSIZED, "limit"),
        (lambda: compressed_picture(b""), Rejection.MALFORMED, "neither"),
        (lambda: compressed_picture(JPEG[:-200]), Rejection.MALFORMED, "cut short"),
        (lambda: compressed_picture(JPEG[:30]), Rejection.MALFORMED, "header"),
        (lambda: compressed_picture(PNG[:-200]), Rejection.MALFORMED, "cut short"),
        (lambda: compressed_picture(PNG[:60] + bytes(50) + PNG[110:]), Rejection.MALFORMED, "does not decode"),
        (lambda: compressed_picture(PNG[:16] + struct.pack(">II", 9000, 9000) + PNG[24:]), Rejection.OVERSIZED, "9000"),
    ],
)
def test_a_corrupt_or_vast_image_is_refused_by_name(load, reason, words):
    with pytest.raises(UnusableImage, match=words) as caught:
        load()
    assert caught.value.reason is reason
