"""The delay of all cameras and the size of the target, averaged over diagnoses so that they can be taken out."""

import math
from collections.abc import Collection

from ...calibration.online.adoption import LEAST_DELAY_S
from ...core.values import Compensation
from ...diagnosis.window import WINDOW_NS, Diagnosis, Window
from .schedule import SECOND_NS

SIGNIFICANT_SIGMAS = 2.5  # where a mistake becomes likelier than chance, if one set-up in three has it
EARLY_SIGMAS = 3.5  # images that are stamped before the IMU's samples are far rarer, and take more evidence
LEAST_RESIZING = 0.01  # as well as a ruler measures a tag
SHORTEST_TIMING_NS = 3 * SECOND_NS // 2  # of samples: over less, a vibration can pass for a delay
ABSENT_DELAY_S, MEASURED_DELAY_S = 0.0065, 0.001  # the doubt that may remain of none, and of one that is taken out

Measured = tuple[float, float]  # a value and its sigma, which is zero if it was never measured


def updated(old: Compensation, new: Diagnosis, window: Window, standing: Collection[str], now_ns: int) -> Compensation:
    """`standing` has the codes of the findings that stand."""
    new_share = min((now_ns - old.fitted_ns) / WINDOW_NS, 1.0)
    delay, scale = before = (old.delay_s, old.delay_sigma_s), (old.scale, old.scale_sigma)
    if any(finding.code == "imu_disagrees" for finding in new.findings):
        delay = 0.0, 0.0  # no delay explains it
    elif is_delay_known(old) and any(finding.code != "cameras_delayed" for finding in new.findings):
        pass  # a fault that has just begun bends the path, and that would pass for a new delay
    elif new.delay and window.samples[-1][0] - window.samples[0][0] >= SHORTEST_TIMING_NS:
        least = LEAST_DELAY_S if new.delay[0] > 0 or old.delay_s else max(LEAST_DELAY_S, EARLY_SIGMAS * new.delay[1])
        delay = _combined(new.delay, delay, new_share, 0.0, least)
    if new.scale and (old.scale != 1 or "target_scale" in standing):
        scale = _combined(new.scale, scale, new_share, 1.0, LEAST_RESIZING)
    return old if (delay, scale) == before else Compensation(*delay, *scale, now_ns)


def is_delay_known(compensation: Compensation) -> bool:
    return 0 < compensation.delay_sigma_s <= (MEASURED_DELAY_S if compensation.delay_s else ABSENT_DELAY_S)


def _combined(new: Measured, old: Measured, new_share: float, nominal: float, least: float) -> Measured:
    """Windows overlap, so only a share of the newer one's information is new.

    A value that may be chance, or is under `least` from the file's `nominal` one, gives way to that. The sigma then
    holds the difference.
    """
    (value, sigma), (old_value, old_sigma) = new, old
    agrees = old_sigma > 0 and abs(value - old_value) < SIGNIFICANT_SIGMAS * math.hypot(sigma, old_sigma)
    if agrees and old_value != nominal:
        information = max(old_sigma**-2 + new_share * sigma**-2, sigma**-2)
        value, sigma = value + (old_value - value) * old_sigma**-2 / information, information**-0.5
        if abs(value - nominal) > least / 2:
            return value, sigma
    if abs(value - nominal) > max(SIGNIFICANT_SIGMAS * sigma, least):
        return value, sigma
    return nominal, min(math.hypot(value - nominal, sigma), old_sigma if agrees else math.inf)
