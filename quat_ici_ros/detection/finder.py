"""One camera's detector: it looks where the tags should be, and at the whole image only when it must."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.findings import Finding, cure_by
from ..core.lens import Lens
from ..core.network import UNLABELLED, Camera
from ..core.swarm import Swarm
from ..core.values import MAX_RAYS_PER_VIEW, Rejection
from .edges import refined
from .families import FAMILIES
from .libraries import open_library
from .picture import Picture
from .spots import TooManySpots, find_spots
from .windows import SLACK, Outlook, Window, merged, window_round

# Images between two searches of the whole, which find what the network has wrong or does not know.
SWEEP_WHILE_TRACKING, SWEEP_WHILE_SOME_MISSING = 60, 10
REMEMBERED = 3  # images for which a tag is also looked for where it last was
MOVE_SHARE = 0.4  # of its own size, by which a tag may move from one image to the next
AMPLE_CELL = 3.5  # pixels a cell that the libraries need: a nearer tag's window is thinned to that


class UnusableImage(ValueError):
    """An image that is counted and skipped."""

    def __init__(self, reason: Rejection, detail: str, finding: Finding | None = None) -> None:
        super().__init__(detail)
        self.reason, self.finding = reason, finding


class Sighting(NamedTuple):
    tag_id: int
    corners: Floats


class Finder:
    """Give it one camera's images in order. Making it raises `InputError` if a library is missing."""

    def __init__(self, swarm: Swarm, camera: str) -> None:
        self.camera = own = swarm.cameras[camera]
        self._tags = swarm.pooled.target.tags
        self._tagged = [name for name, each in swarm.tracked.items() if each.target.tags]
        self._has_look_alikes = any(each.target.count and each.target.tags for each in swarm.networks.values())
        self._wants_spots = any(each.is_unlabelled(own.detections) for each in swarm.networks.values())
        ids: dict[str, set[int]] = {}
        for tag_id, tag in self._tags.items():
            ids.setdefault(tag.family, set()).add(tag_id)
        self.libraries = {family: open_library(family, each, own.detections.library) for family, each in ids.items()}
        self._recent: list[tuple[int, Sighting]] = []  # each after its age in images
        self._since_sweep = 0
        self.sweeps = 0

    def set_lens(self, raw_lens: Lens) -> None:
        self.camera = replace(self.camera, lens=raw_lens)

    def forget(self) -> None:
        self._recent, self._since_sweep = [], 0

    def find(self, picture: Picture, outlook: Outlook | None = None) -> tuple[list[int], Floats]:
        """Keypoint ids and their pixels. With no `outlook` nothing may be missed, whatever that costs."""
        lens = self.camera.pixel_lens
        if lens and picture.box.stop != (lens.width, lens.height):
            finding = wrong_size(self.camera, *picture.box.stop)
            raise UnusableImage(Rejection.OUT_OF_RANGE, "an image of another size than its lens", finding)
        sightings = self._find_tags(picture, lens, outlook) if self._tags else []
        keypoints = [key for each in sightings for key in self._tags[each.tag_id].keypoints]
        pixels = [np.empty((0, 2)), *(each.corners for each in sightings)]
        if self._wants_spots:
            pixels.append(self._find_spots(picture, sightings))
            keypoints += [UNLABELLED] * len(pixels[-1])
        return keypoints, np.concatenate(pixels)

    def _find_tags(self, picture: Picture, lens: Lens | None, outlook: Outlook | None) -> list[Sighting]:
        self._since_sweep += 1
        windows = [*(outlook.windows if outlook else ()), *(self._round(each, 1 + age) for age, each in self._recent)]
        windows.sort(key=lambda window: window.box.area)
        sightings: list[Sighting] = []

        def search(chosen: Iterable[Window]) -> None:
            for window in merged(chosen, picture.box):
                for each in self._search(picture, window, lens):
                    if not any(_are_one(each, other) for other in sightings):
                        sightings.append(each)

        # A tag's smallest window usually holds it, and spares the others.
        smallest = windows if self._has_look_alikes else {each.tag_id: each for each in reversed(windows)}.values()
        search(smallest)
        search([each for each in windows if each not in smallest and not any(_holds(each, one) for one in sightings)])
        if self._must_sweep({each.tag_id for each in sightings}, outlook):
            self._since_sweep, self.sweeps = 0, self.sweeps + 1
            search([Window(picture.box, 0.0)])
        found = {each.tag_id for each in sightings}
        kept = [(age + 1, each) for age, each in self._recent if age + 1 < REMEMBERED and each.tag_id not in found]
        self._recent = kept + [(0, each) for each in sightings]
        return sightings

    def _must_sweep(self, found: set[int], outlook: Outlook | None) -> bool:
        if outlook is None:
            return len(found) < len(self._tags) or self._has_look_alikes
        known = [name in outlook.tracked for name in self._tagged]
        if not found and not any(known):
            return True
        return self._since_sweep >= (SWEEP_WHILE_TRACKING if all(known) else SWEEP_WHILE_SOME_MISSING)

    def _round(self, sighting: Sighting, images_ago: int) -> Window:
        move = MOVE_SHARE * images_ago * float(np.ptp(sighting.corners, axis=0).max())
        return window_round(*sighting, self._tags[sighting.tag_id].family, SLACK + move)

    def _search(self, picture: Picture, window: Window, lens: Lens | None) -> list[Sighting]:
        grey, origin = picture.grey(window.box), window.box.start
        step = max(int(window.cell / AMPLE_CELL), 1)
        sightings = []
        for thinning in dict.fromkeys((step, 1)):  # in full if thinning hid it
            thinned = _eight_bits(grey[::thinning, ::thinning])
            for family, library in self.libraries.items():
                for tag_id, rough in library.find(thinned):
                    if tag_id in self._tags and self._tags[tag_id].family == family:
                        corners = _settled(grey, origin, rough * thinning + origin, family, lens)
                        sightings += [] if corners is None else [Sighting(tag_id, corners)]
            if sightings:
                break
        return sightings

    def _find_spots(self, picture: Picture, sightings: Iterable[Sighting]) -> Floats:
        threshold = self.camera.detections.threshold or 256**picture.values.itemsize / 2
        try:
            spots = find_spots(picture.grey(picture.box), threshold, MAX_RAYS_PER_VIEW)
        except TooManySpots as error:
            name = self.camera.name
            cure = f"Shorten its exposure, or raise cameras.{name}.detections.threshold from {threshold:g}."
            finding = Finding("detector", name, "image_too_bright", f"{name} has {error}.", cure)
            raise UnusableImage(Rejection.OVERSIZED, str(error), finding) from None
        for each in sightings:  # a tag's white cells are no lights
            box = window_round(*each, self._tags[each.tag_id].family, 0).box
            spots = spots[np.any((spots < box.start) | (spots >= box.stop), axis=1)]
        return spots


def wrong_size(camera: Camera, width: int, height: int) -> Finding:
    lens, expected = camera.lens, camera.pixel_lens
    assert lens is not None
    assert expected is not None
    message = (
        f"{camera.name}'s images are {width} by {height} pixels, but its lens is for {expected.width} by "
        f"{expected.height}, so they are skipped."
    )
    cure, settings = "Set the driver to the lens's size, or calibrate the lens at this one.", {}
    scale = round(width / lens.width, 6)
    if round(lens.height * scale) == height:
        settings = {f"cameras.{camera.name}.image_scale": scale}
        cure = f"{cure_by(settings)} if they are resized and not cropped. Otherwise calibrate the lens at this size."
    return Finding("lens", camera.name, "image_size", message, cure, settings)


def _settled(grey: Ints, origin: tuple[int, int], rough: Floats, family: str, lens: Lens | None) -> Floats | None:
    """A corner that moved far has bent its edges' curves, so it is refined once more."""
    corners = refined(grey, origin, rough, FAMILIES[family], lens)
    if corners is not None and np.abs(corners - rough).max() > 2:
        return refined(grey, origin, corners, FAMILIES[family], lens)
    return corners


def _holds(window: Window, sighting: Sighting) -> bool:
    (left, top, right, bottom), (u, v) = window.box, sighting.corners[0].tolist()
    return window.tag_id == sighting.tag_id and left <= u < right and top <= v < bottom


def _are_one(first: Sighting, second: Sighting) -> bool:
    apart = np.abs(first.corners - second.corners).max()
    return first.tag_id == second.tag_id and bool(apart < np.ptp(first.corners, axis=0).max() / 4)


def _eight_bits(grey: Ints) -> Ints:
    """Cameras put 10, 12 or 16 bits in 16, so the brightest pixel sets the scale."""
    return grey if grey.itemsize == 1 else (grey * np.float32(255 / max(int(grey.max()), 255))).astype(np.uint8)
