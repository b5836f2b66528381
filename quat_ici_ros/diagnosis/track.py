"""What a track itself shows to be wrong, with no fit."""

from collections.abc import Iterator, Sequence

from ..core.errors import listed
from ..core.findings import Finding
from ..core.network import Network
from ..tracking import background, witness
from ..tracking.track import Track
from .symptoms import pose_withheld

LASTING_NS = 2_000_000_000  # background that has stood this long is no passer-by


def track_findings(network: Network, track: Track, sources: Sequence[str], now_ns: int) -> Iterator[Finding]:
    """Causes first. `sources` names the cameras of the track's records."""
    target = network.target.name
    for source, spots in sorted(track.spots.items()):
        still = [s for s in spots if s.is_background and background.is_alive(s, now_ns)]
        if lasting := [spot for spot in still if spot.last_ns - spot.first_ns > LASTING_NS]:
            yield still_detections(sources[source], lasting)
    if track.look_alikes and not track.is_published:
        message = "The cameras see two of the target, and neither has moved, so no pose is published."
        yield Finding("target", target, "look_alikes", message, "Move the target, or remove the copy or the mirror.")
    if not track.dynamics.imu_used:
        message = "The IMU does not match the motion that the cameras see, so they track alone."
        cure = "Move and turn the target for a few seconds, so that the cause can be measured."
        yield Finding("imu", target, "imu_disagrees", message, cure)
    if track.withheld:
        against = [name for name, c in zip(sources, track.trust.cameras, strict=True) if c.doubt > witness.LIMIT]
        why = f"the detections of {listed(against) or 'the cameras'} contradict it"
        why = "it is out of view, and no neighbour vouches for it" if track.forsaken and not against else why
        yield pose_withheld(f"No pose is published, since {why}.")


def still_detections(camera: str, spots: Sequence[background.Spot]) -> Finding:
    keypoints = sorted({int(spot.keypoint) for spot in spots})
    seconds = max(spot.last_ns - spot.first_ns for spot in spots) * 1e-9
    message = (
        f"{camera} has reported keypoint{'s' * (len(keypoints) > 1)} {listed(map(str, keypoints))} in one place for "
        f"{seconds:.0f} s, while the target was elsewhere. Those detections are left out."
    )
    cure = "Remove the copy, lamp or reflection from its view, or restart its driver if its picture is frozen."
    return Finding("detector", camera, "detections_still", message, cure)
