"""What was lately heard of a network, from its messages to the moment that the page shows."""

import math
from collections import deque
from collections.abc import Iterator, Mapping

import numpy as np

from ...calibration.online.gathering import fits_file, gathered
from ...core.arrays import Floats
from ...core.corrections import NO_CORRECTIONS
from ...core.errors import listed
from ...core.findings import Finding
from ...core.swarm import Swarm
from ...core.values import TrackState
from ...diagnosis.ranking import by_agreement, ranked
from ...reports.flight.corrections import swarm_correction_notes
from ...reports.shapes import fresh_ns
from ...reports.view.moment import SILENT, TRAIL_NS, WAITING, Image, Member, Moment, Track, best_state
from ...reports.view.record import ray_figures
from ...reports.view.rig import Rig
from ...swarm.corrections import best_informed
from ...swarm.pool import pool_network
from ..transport import wire
from ..transport.diagnostics import Health
from ..transport.monitor import SILENT_AFTER_S
from ..transport.twist import pose_row, pose_table
from ..visualiser.drawable import checked_pose, require_drawable
from .camera import HeardCamera
from .healths import Healths, Reporter

FOLLOWED = 3  # cameras whose poses of a target are listened to: all would flood the page, and one may fail
MOST_POSES = 2000  # of one trail
NOTE_S = 10.0  # for how long a bad message is mentioned
SAME_PLACE_M = 1e-3


class HeardNetwork:
    """Times in seconds are on this computer's steady clock."""

    def __init__(self, swarm: Swarm, now_s: float, speed: float = 1.0, where: str = "") -> None:
        """`speed` is a simulation's, and `where` says in words where this listens."""
        self._swarm, self._began_s, self._now_s, self._where = swarm, now_s, now_s, where
        self._fresh_s = fresh_ns(swarm.fusion) / 1e9 / min(speed, 1.0)
        self.arrival_s = now_s  # of the message that is being taken
        self.cameras = {
            name: HeardCamera(each, self._fresh_s, lambda: self.arrival_s, self.refuse)
            for name, each in swarm.cameras.items()
        }
        self._healths = Healths()
        self._fingerprints = {each.fingerprint for each in (*swarm.networks.values(), pool_network(swarm))}
        self._poses: dict[str, dict[str, deque[tuple[int, float, Floats]]]] = {name: {} for name in swarm.tracked}
        self._strangers: dict[str, float] = {}  # when each camera last sent what does not fit the network file
        self._refused, self._refusal = 0, (-math.inf, "")

    def refuse(self, detail: str) -> None:
        self._refused, self._refusal = self._refused + 1, (self._now_s, detail)

    def take_report(self, data: bytes) -> None:
        self._healths.take(self.arrival_s, data)

    def take_prior(self, camera: str, data: bytes) -> None:
        """Or a look-alike's, which starts with one."""
        prior = wire.PriorReader(data)
        if prior.fingerprint not in self._fingerprints:
            self._strangers[camera] = self.arrival_s
        self.cameras[camera].add_prior(prior)

    def take_pose(self, target: str, camera: str, data: bytes) -> None:
        odometry = wire.decode_odometry(data)
        odometry = odometry._replace(pose=checked_pose(odometry.stamp_ns, odometry.pose))
        require_drawable(np.append(odometry.pose_covariance, odometry.twist), "a covariance or a velocity")
        rows = self._poses[target].setdefault(camera, deque(maxlen=MOST_POSES))
        if rows and odometry.stamp_ns <= rows[-1][0]:  # a bag has looped
            rows.clear()
        rows.append((odometry.stamp_ns, self.arrival_s, pose_row(odometry)))
        while odometry.stamp_ns - rows[0][0] > TRAIL_NS:
            rows.popleft()

    def to_follow(self, followed: Mapping[str, list[str]], now_s: float) -> dict[str, list[str]]:
        """For each target, the cameras to take its poses from. One is given up only for a better one."""
        current, wanted = self._healths.current(now_s), {}
        for kind, network in self._swarm.networks.items():
            reporters = {name: current.get(name, {}).get(kind * network.in_swarm) for name in self.cameras}
            rank = {
                name: (not each or each.state is not TrackState.TRACKING, not each) for name, each in reporters.items()
            }
            for target in network.target.names:
                kept = followed.get(target, [])
                candidates = [*kept, *(each for each in rank if each not in kept)]
                wanted[target] = best = sorted(candidates, key=rank.__getitem__)[:FOLLOWED]
                self._poses[target] = {name: rows for name, rows in self._poses[target].items() if name in best}
        return wanted

    def moment(self, chosen: str, now_s: float) -> Moment:
        self._now_s = now_s
        for camera in self._healths.decode(now_s):
            self.refuse(f"a report of {camera[:40]} could not be read")
        current = self._healths.current(now_s)
        healths = [each.health for own in current.values() for each in own.values() if each.health]
        suspects = {name for health in healths for name, seen in health.status.sources.items() if seen.suspect}
        tracks = {name: track for name in self._poses if (track := self._track(name))}
        posed_ns = self._posed_until_ns(tracks)
        members: dict[str, Member] = {}
        image: Image | str = ""
        for name in dict.fromkeys([*self.cameras, *current]):
            members[name], own_image = self._member(name, current.get(name), name in suspects, posed_ns, name == chosen)
            image = own_image or image
        missing = [name for name, each in self._swarm.tracked.items() if name not in tracks and not each.target.count]
        findings = self._findings(healths) if healths else None
        notes = list(self._notes(members))
        if unread := sum(len(own) for own in current.values()) - len(healths):
            notes.append(f"{unread} reports are not read yet, so findings and figures may be missing.")
        return Moment(members, tracks, missing, findings, notes, image, _imus(healths))

    def _track(self, target: str) -> Track | None:
        """The first camera's that is up to date, so that the picture does not jump between them."""
        fresh = {name: rows for name, rows in self._poses[target].items() if self._now_s - rows[-1][1] < self._fresh_s}
        if not fresh:
            return None
        recent_ns = max(rows[-1][0] for rows in fresh.values()) - self._swarm.fusion.period_ns
        name = next(name for name, rows in fresh.items() if rows[-1][0] >= recent_ns)
        stamps_ns, _, values = zip(*fresh[name], strict=True)
        return Track(pose_table(np.array(stamps_ns), values), name)

    def _posed_until_ns(self, tracks: Mapping[str, Track]) -> float:
        """The newest stamp that all tracks have reached, but for any that has just ended."""
        ends_ns = [int(track.poses.stamps_ns[-1]) for track in tracks.values()]
        return min((end for end in ends_ns if end >= max(ends_ns) - 2 * self._swarm.fusion.period_ns), default=math.inf)

    def _member(
        self, name: str, own: Mapping[str, Reporter] | None, suspect: bool, posed_ns: float, is_chosen: bool
    ) -> tuple[Member, Image | str | None]:
        is_new = own is None and self._now_s - self._began_s < SILENT_AFTER_S
        reporters = sorted((own or {}).values(), key=lambda each: -each.decoded_s)
        state = best_state(each.state for each in reporters) or (WAITING if is_new else SILENT)
        healths = [each.health for each in reporters if each.health]
        hears = healths[0].link_rates if healths else None
        if (heard := self.cameras.get(name)) is None:
            return Member(state, hears=hears), None
        learnt = best_informed(each.status.corrections for each in healths) if healths else NO_CORRECTIONS
        correction, robot = learnt.cameras.get(name), heard.robot(self._now_s)
        if correction and correction.moves and not fits_file(heard.camera, correction):
            self._strangers[name], correction = self._now_s, None
        rig = Rig(heard.camera, robot, correction, learnt.stamp_ns)
        until_ns = posed_ns if math.isinf(posed_ns) else 2 * int(posed_ns) - rig.true_stamp_ns(int(posed_ns))
        rays = heard.rays(self._now_s, until_ns - self._swarm.fusion.period_ns)
        if rays and not heard.camera.robot and math.dist(rays.origin, heard.camera.position) > SAME_PLACE_M:
            self._strangers[name] = self._now_s
        used, residual_px = ray_figures(each.own_rays for each in reporters if each.own_rays) or (None, None)
        robot_ns = int(robot.stamps_ns[-1]) if robot else None
        pose, view = rig.corrected_pose_at(robot_ns or 0), rays and rig.corrected(rays)
        member = Member(state, rig, pose, view, correction, suspect, hears, used, residual_px)
        if not is_chosen:
            return member, None
        image = heard.image(self._now_s, min(until_ns, robot_ns or until_ns), rig, rays)
        return member, image or "No detections are heard from it now."

    def _findings(self, healths: list[Health]) -> list[Finding]:
        findings = ranked(by_agreement(each.findings for each in healths), self.cameras)
        # An older node has only words.
        worded = {problem: each.camera for each in healths if not each.findings for problem in each.problems}
        return findings + [Finding("camera", camera, "", problem, "") for problem, camera in worded.items()]

    def _notes(self, members: Mapping[str, Member]) -> Iterator[str]:
        silent = [name for name, each in members.items() if each.state == SILENT]
        if len(silent) == len(members):
            yield f"No estimator is heard{self._where}. Is one running? `quat-ici status` looks for the reason."
        elif silent:
            yield f"{listed(silent, 6)}: silent. The estimator is not running, or the link to here is down."
        if strangers := [name for name, at_s in self._strangers.items() if self._now_s - at_s < NOTE_S]:
            yield f"{listed(strangers, 6)}: runs with another network file than this page, and may be misdrawn."
        if lost := [name for name, each in members.items() if each.rig and each.pose is None and each.state != WAITING]:
            yield f"{listed(lost, 6)}: not drawn, since no pose of its robot is heard."
        if self._now_s - self._refusal[0] < NOTE_S:
            yield f"Not drawn: {self._refusal[1]} ({self._refused} unusable messages so far)."


def _imus(healths: list[Health]) -> list[tuple[str, str]]:
    learnt = {
        target: gathered(each.status.corrections._replace(cameras={}) for each in healths if each.target == target)
        for target in {each.target: None for each in healths}
    }
    return [(name, note.removeprefix("corrected by ")) for name, note in swarm_correction_notes(learnt)]
