from dataclasses import replace

import numpy as np
import pytest

from quat_ici_ros.core.swarm import Swarm
from quat_ici_ros.detection.finder import Finder, UnusableImage
from quat_ici_ros.detection.picture import Picture
from support.pictures import lights, pasted, swarm_of


def spots(image, **source):
    keypoints, pixels = Finder(swarm_of(**source), "cam0").find(Picture(image))
    assert set(keypoints) <= {-1}
    return pixels[np.argsort(pixels[:, 0])]


@pytest.mark.parametrize(
    "look", [{}, {"peak": 2000}, {"sigma": 0.8}, {"sigma": 3, "peak": 600}, {"background": 90, "peak": 150}], ids=str
)
def test_a_spot_is_found_to_a_tenth_of_a_pixel(look):
    places = np.c_[np.arange(20, 300, 25), np.arange(20, 212, 16)] + np.random.default_rng(1).random((12, 2))
    assert spots(lights(places, **look)) == pytest.approx(places, abs=0.1)


def test_close_neighbours_do_not_pull_each_other():
    places = np.array([(100.3, 80.6), (106.1, 81.2)])
    assert spots(lights(places)) == pytest.approx(places, abs=0.1)


def test_a_cut_spot_and_a_window_are_left_out():
    image = lights([(0.3, 50), (200.4, 238.9), (150.5, 30.25)])
    image[100:160, 40:120] = 255
    assert spots(image) == pytest.approx(np.array([(150.5, 30.25)]), abs=0.1)


def test_the_threshold_is_in_the_images_own_counts():
    twelve_bits = lights([(50.2, 60.7)]).astype(np.uint16) * 16
    assert len(spots(twelve_bits)) == 0
    assert spots(twelve_bits, threshold=2000) == pytest.approx(np.array([(50.2, 60.7)]), abs=0.1)


def test_a_glittering_image_is_refused_with_its_cure():
    image = np.zeros((240, 320), np.uint8)
    image[5::10, 5::10] = 255
    with pytest.raises(UnusableImage) as caught:
        spots(image)
    assert caught.value.finding.code == "image_too_bright"


def test_lights_beside_a_tag_are_searched_for_when_asked():
    image, _ = pasted(cell=3, image=lights([(250.5, 200.25)]))
    for keypoint, expected in ((None, [0, 1, 2, 3]), (-1, [0, 1, 2, 3, -1])):
        network = swarm_of(tags={0: "36h11"}, keypoint=keypoint).pooled
        target = replace(network.target, keypoints={**network.target.keypoints, 9: (0.2, 0.0, 0.0)})
        assert Finder(Swarm.of(replace(network, target=target)), "cam0").find(Picture(image))[0] == expected
