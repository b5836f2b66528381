"""The pixels are the witness: a sequential test of whether the track still explains them.

Doubt is Page's CUSUM of the log likelihood ratio between a wrong track and a right one, over the keypoints that pass
or fail the gate. It is kept for each camera, and for all together in the order of their images.
"""

import math

GATED_IF_RIGHT, GATED_IF_WRONG = 0.1, 0.8  # shares of keypoints: a poor detector's, and a track's that is off
FOR_GATED = math.log(GATED_IF_WRONG / GATED_IF_RIGHT)
FOR_PASSED = math.log((1 - GATED_IF_WRONG) / (1 - GATED_IF_RIGHT))
LIMIT = 3.5 * FOR_GATED  # four keypoints in a row, which even that detector gives once in 10,000
MOST = 1.5 * LIMIT  # so that as few clear it again
MOST_OF_ONE = 3 * LIMIT  # a camera that has long contradicted the track is not won over by one image


def doubt_after(doubt: float, passed: float, gated: float, most: float = MOST) -> float:
    doubt += passed * FOR_PASSED + gated * FOR_GATED
    return 0.0 if doubt < 0 else doubt if doubt < most else most
