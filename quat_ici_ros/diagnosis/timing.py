"""Tells a wrong clock, a late source and a busy computer apart, as far as stamps and arrival times can.

A late message and one stamped by a clock that is behind look alike. But nothing arrives before it was stamped,
nothing is held up for long, a busy node knows that it is late, and the clock that most sources share is the right one.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ..core.findings import Finding, cure_by
from ..core.network import Camera, Network

LONGEST_LATENCY_S = 10.0  # no queue of images or packets is longer, so beyond this a clock is wrong
LONGEST_STALL_S = 0.4  # a flight controller gives up on poses after this
SETTLING_S = 1.0  # when all clocks jump, as a bag loops, every source has shown it within this
CODES = ("computer_busy", "imu_clock_apart", "camera_clock_apart", "detector_late", "neighbour_late")


@dataclass(frozen=True)
class Lags:
    """Seconds by which each clock is behind the data's time, by its promptest recent stamps. None if it is silent."""

    imu: float | None = None
    detections: float | None = None
    priors: Mapping[str, float] = field(default_factory=dict)  # by neighbour
    computer: float | None = None  # of the node's own clock, which a bag's stamps have nothing to do with
    imu_outvoted_s: float | None = None  # for how long the cameras have kept the time in the IMU's place


def timing_findings(
    network: Network, camera: Camera, lags: Lags, stalls_s: list[float], refused: bool
) -> Iterator[Finding]:
    """`stalls_s` is the node's worst lateness in each of the last seconds; `refused`, whether a stamp was."""
    near_s = network.fusion.history / 2
    long_stalls = [stall_s for stall_s in stalls_s if stall_s > min(near_s, LONGEST_STALL_S)]
    # One short stall that cost no input is no fault.
    busy = bool(long_stalls) and (refused or len(long_stalls) > 1 or long_stalls[0] > network.fusion.history)
    if busy:
        yield _computer_busy(camera, max(long_stalls))
    if lags.imu_outvoted_s is None or lags.imu_outvoted_s >= SETTLING_S:
        # What waits in a busy node's queues seems late, so only a gap that no queue explains is believed.
        yield from _odd_ones_out(network, camera, lags, refused, LONGEST_LATENCY_S if busy else near_s)


def delay_finding(network: Network, delay: float, others: Sequence[Finding]) -> Finding:
    """Its settings include what the other findings do to single cameras' clocks."""
    way = "later" if delay > 0 else "earlier"
    offsets = {f"cameras.{name}.time_offset": camera.time_offset for name, camera in network.cameras.items()}
    mended = {key: value for other in others if other.code == "camera_clock" for key, value in other.settings.items()}
    settings = {key: round(offset - delay, 4) for key, offset in (offsets | mended).items()}
    message = f"All cameras' stamps are {abs(delay) * 1e3:.0f} ms {way} than the IMU's."
    return Finding("clock", None, "cameras_delayed", message, cure_by(settings), settings)


def clock_finding(camera: Camera, offset_s: float) -> Finding:
    """`offset_s` takes its stamps to the other cameras' clock."""
    way = "later" if offset_s < 0 else "earlier"
    message = f"The stamps of {camera.name} are {abs(offset_s) * 1e3:.0f} ms {way} than the other cameras'."
    settings = {f"cameras.{camera.name}.time_offset": round(camera.time_offset + offset_s, 4)}
    return Finding("clock", camera.name, "camera_clock", message, cure_by(settings), settings)


def imu_clock_apart(network: Network, behind_s: float, of: str, caveat: str = "") -> Finding:
    target = network.target
    settings = {"target.imu.time_offset": round(target.imu_offset_ns / 1e9 + behind_s, 3)}
    message = (
        f"The IMU's stamps are {_apart(behind_s)} {of}. It keeps a clock of its own, "
        f"such as the time since its boot{caveat}, so its samples cannot be used."
    )
    cure = f"{cure_by(settings)}, which holds until it restarts, or have its driver stamp on the shared clock."
    return Finding("clock", target.name, "imu_clock_apart", message, cure, settings)


def camera_clock_apart(camera: Camera, behind_s: float, of: str) -> Finding:
    settings = {f"cameras.{camera.name}.time_offset": round(camera.time_offset + behind_s, 3)}
    message = f"The stamps of {camera.name}'s detections are {_apart(behind_s)} {of}: its clock is wrong."
    cure = f"{cure_by(settings)}, or better, synchronise the clocks and stamp each detection with its image's time."
    return Finding("clock", camera.name, "camera_clock_apart", message, cure, settings)


def input_stale(network: Network, age_s: float) -> Finding:
    message = f"The vehicle gets no pose: its input is {age_s:.1f} s old by its computer's clock."
    cure = "Take load off that computer or its link. If both are idle, synchronise its clock with the cameras'."
    return Finding("computer", network.target.name, "input_stale", message, cure)


def links_late(network: Network, delay_s: float) -> Finding:
    settings = _history_for(network, delay_s)
    message = f"Priors travel for {delay_s:g} s, and fusion.history is {network.fusion.history:g} s: they are too old."
    return Finding("link", None, "links_late", message, f"{cure_by(settings)}, or lower --link-delay.", settings)


def _odd_ones_out(network: Network, camera: Camera, lags: Lags, refused: bool, far_s: float) -> Iterator[Finding]:
    history, own = network.fusion.history, lags.detections

    def near(lag: float | None, other: float | None) -> bool:
        return lag is not None and other is not None and abs(lag - other) <= history / 2

    # The computer's clock is a witness only if the stamps are on it, at most a latency behind.
    computer = lags.computer if lags.computer is not None and -LONGEST_LATENCY_S < lags.computer < history / 2 else None
    imu_leads = lags.imu is not None and lags.imu_outvoted_s is None
    priors = dict(lags.priors)
    if lags.imu is not None and not imu_leads:
        priors = {name: lag for name, lag in priors.items() if not near(lag, lags.imu)}  # they still follow the IMU
        if own is not None and computer is None and far_s < own - lags.imu < LONGEST_LATENCY_S:
            yield _detector_late(network, camera, own - lags.imu, "the IMU's stamps", "its clock or the IMU's is off")
        elif abs(lags.imu) > far_s and (own is not None or priors):
            caveat = ", unless its samples are held up on their way" if 0 < lags.imu < LONGEST_LATENCY_S else ""
            if computer is None and not priors:
                caveat += f", or else {camera.name} does"
            yield imu_clock_apart(network, lags.imu - (computer or 0.0), "the cameras'", caveat)

    if imu_leads:
        reference, called = lags.imu or 0.0, "the IMU's"
    elif computer is not None and computer < -history / 2:
        reference, called = computer, "this computer's clock"
    else:
        clocks = [lag for lag in (own, *priors.values()) if lag is not None]
        reference, called = max(clocks, key=lambda lag: sum(near(lag, c) for c in clocks), default=0.0), "the others'"

    # With no IMU the epochs follow a late detector, so nothing is refused: the poses are old instead.
    if own is not None and abs(behind_s := own - reference) > far_s and (refused or behind_s > history):
        if near(own, lags.computer) and not near(reference, lags.computer):
            message = f"The clock of {camera.name}'s computer, and its stamps, are {_apart(behind_s)} {called}."
            yield Finding("clock", camera.name, "camera_clock_apart", message, "Synchronise the clocks.")
        elif 0 < behind_s < LONGEST_LATENCY_S and near(reference, computer):
            caveat = "it stamps them by another computer's clock, which is behind"
            yield _detector_late(network, camera, behind_s, "this computer's clock", caveat)
        elif 0 < behind_s < LONGEST_LATENCY_S:
            yield _detector_late(network, camera, behind_s, f"{called} stamps", "its clock is behind")
        else:
            yield camera_clock_apart(camera, behind_s, called)
    for name, lag in priors.items():
        if refused and abs(lag) > history / 2 and abs(lag - reference) > far_s:
            yield _neighbour_apart(network, name, lag - reference, called)


def _computer_busy(camera: Camera, stall_s: float) -> Finding:
    message = f"The computer of {camera.name} is too busy to keep up: its estimator ran {stall_s:.1f} s late."
    cure = "Take load off it, or lower fusion.rate_hz, the IMU's rate or the number of neighbours."
    return Finding("computer", camera.name, "computer_busy", message, cure)


def _detector_late(network: Network, camera: Camera, late_s: float, by: str, alternative: str) -> Finding:
    settings = _history_for(network, late_s)
    message = (
        f"{camera.name}'s detections arrive {late_s:.1f} s late by {by}, and fusion.history is "
        f"{network.fusion.history:g} s. Its detector is slow, unless {alternative}."
    )
    cure = f"{cure_by(settings)}, or shorten the detector's queue. If it is in fact prompt, synchronise the clocks."
    return Finding("detector", camera.name, "detector_late", message, cure, settings)


def _neighbour_apart(network: Network, name: str, behind_s: float, of: str) -> Finding:
    message = f"The stamps of {name}'s priors are {_apart(behind_s)} {of}"
    if not 0 < behind_s < LONGEST_LATENCY_S:
        return Finding("clock", name, "camera_clock_apart", f"{message}: the clocks differ.", "Synchronise them.")
    settings = _history_for(network, behind_s)
    message += ": the link or its computer is slow, or its clock is behind."
    cure = f"{cure_by(settings)} for a slow link. Otherwise see what {name} itself reports, and check its clock."
    return Finding("link", name, "neighbour_late", message, cure, settings)


def _history_for(network: Network, late_s: float) -> dict[str, float]:
    """The lag is of the promptest message, so half as much again is left for the others."""
    return {"fusion.history": float(math.ceil(1.5 * max(late_s, network.fusion.history)))}


def _apart(behind_s: float) -> str:
    seconds = f"{abs(behind_s):,.0f}" if abs(behind_s) > LONGEST_LATENCY_S else f"{abs(behind_s):.1f}"
    return f"{seconds} s {'behind' if behind_s > 0 else 'ahead of'}"
