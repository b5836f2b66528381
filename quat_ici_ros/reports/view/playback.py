"""A result as a source of moments."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import fields, replace
from operator import itemgetter

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.network import ONBOARD, Camera, Fusion
from ...core.tables import PoseTable
from ...core.values import MAX_RAYS_PER_VIEW, TrackState
from ...sensors.camera_model import MAX_POSE_GAP_NS
from ...simulation.feeds import CENTRAL
from ..shapes import fresh_ns
from .moment import TRAIL_NS, UNKNOWN, Image, Member, Moment, Track, best_state
from .record import LARGEST
from .result import Result
from .rig import Rig

LONGEST_GAP_NS = 300 * 10**9  # a longer one in all the data is skipped, so that a wild stamp cannot stretch the slider
ACCUSED_PARTS = "camera", "lens", "clock", "robot"


class Playback:
    def __init__(self, result: Result) -> None:
        self._result, self.swarm = result, result.swarm
        self.title = f"Playing back {result.folder.resolve().name}"
        self._cameras = result.swarm.cameras if result.swarm else {}
        tables = [table for each in result.estimates.values() for table in each.values()]
        stamps = np.unique(np.concatenate([np.zeros(0, np.int64), *(table.stamps_ns for table in tables)]))
        guess_ns = int(np.median(np.diff(stamps))) if len(stamps) > 1 else Fusion().period_ns
        fusion = result.swarm.fusion if result.swarm else Fusion(1e9 / guess_ns)
        self._period_ns, self._fresh_ns = fusion.period_ns, fresh_ns(fusion)
        self._spans = self._spans_of(stamps)
        self.duration_s = (sum(map(len, self._spans)) - 1) * self._period_ns / 1e9
        self._estimators = list(dict.fromkeys([*self._cameras, *(n for own in result.estimates.values() for n in own)]))
        self._accused = {each.name for each in result.findings or () if each.part in ACCUSED_PARTS}

    @property
    def landmarks(self) -> Floats:
        result = self._result
        tables = [max(own.values(), key=lambda each: len(each.stamps_ns)) for own in result.estimates.values()]
        tables += result.recording.robot_poses.values() if result.recording else []
        paths = [np.percentile(table.positions, [2, 98], axis=0) for table in tables if len(table.positions)]
        fixed = np.array([camera.position for camera in self._cameras.values() if not camera.robot]).reshape(-1, 3)
        return np.concatenate([fixed, *paths])

    def rest(self) -> None:
        """A result holds nothing open."""

    def moment(self, camera: str, time_s: float) -> Moment:
        now_ns, result = self._stamp_at(time_s), self._result
        tracks: dict[str, Track] = {}
        states: dict[str, set[TrackState]] = {}
        for target, tables in result.estimates.items():
            for name, table in tables.items():
                row = int(table.stamps_ns.searchsorted(now_ns, "right"))
                if row and now_ns - int(table.stamps_ns[row - 1]) < self._period_ns:
                    states.setdefault(name, set()).add(TrackState.TRACKING)
                    if target not in tracks and (name != ONBOARD or name in self._cameras):  # that is of base_link
                        tracks[target] = Track(_between(table, now_ns - TRAIL_NS, now_ns), name)
                else:
                    states.setdefault(name, set()).add(TrackState.LOST if row else TrackState.SEARCHING)
        members: dict[str, Member] = {}
        chosen: Image | str = "Not available: give --network and --recording."
        for name in self._estimators:
            members[name] = Member(best_state(states.get(name) or states.get(CENTRAL, ())) or UNKNOWN)
            if name in self._cameras:
                rig = self._rig(self._cameras[name], now_ns)
                image = self._image(rig, now_ns)
                members[name] = self._with_camera(members[name], rig, image, now_ns)
                chosen = image if name == camera else chosen
        counted = {name for name, each in self.swarm.tracked.items() if each.target.count} if self.swarm else set()
        missing = [name for name in result.estimates if name not in tracks and name not in counted]
        return Moment(members, tracks, missing, result.findings, result.notes, chosen)

    def _spans_of(self, stamps_ns: Ints) -> list[range]:
        """The epochs that the slider covers, by the index of their ends."""
        recording, columns = self._result.recording, [stamps_ns]
        for name, table in recording.detections.items() if recording else ():
            record = self._result.record
            first_ns, last_ns, *_ = record.extents.get(name, (0, -1)) if record else (-np.inf, np.inf)
            flown = table.stamps_ns[(table.stamps_ns >= first_ns) & (table.stamps_ns <= last_ns)]
            columns.append(flown + self._cameras[name].time_offset_ns)
        ends = np.unique(-(-np.concatenate(columns) // self._period_ns))
        runs = np.split(ends, 1 + np.flatnonzero(np.diff(ends) > LONGEST_GAP_NS // self._period_ns))
        return [range(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)] or [range(1)]

    def _stamp_at(self, time_s: float) -> int:
        step = max(round(time_s * 1e9 / self._period_ns), 0)
        for span in self._spans:
            if step < len(span):
                return span[step] * self._period_ns
            step -= len(span)
        return self._spans[-1][-1] * self._period_ns

    def _rig(self, camera: Camera, now_ns: int) -> Rig:
        record, recording = self._result.record, self._result.recording
        series = record.corrections.get(camera.name, []) if record else []
        at = bisect_right(series, now_ns, key=itemgetter(0))
        corrected_ns, correction = series[at - 1] if at else (0, None)
        robot = recording.robot_poses.get(camera.name) if recording else None
        margin_ns = self._fresh_ns + MAX_POSE_GAP_NS
        return Rig(camera, robot and _between(robot, now_ns - margin_ns, now_ns + margin_ns), correction, corrected_ns)

    def _image(self, rig: Rig, now_ns: int) -> Image | str:
        if self._result.recording is None:
            return "Its detections are not available."
        table = self._result.recording.detections.get(rig.camera.name)
        offset_ns = rig.camera.time_offset_ns
        until_ns = 2 * now_ns - rig.true_stamp_ns(now_ns) - offset_ns  # on the camera's own clock
        if table and (end := int(table.stamps_ns.searchsorted(until_ns, "right"))):
            stamp_ns = int(table.stamps_ns[end - 1])
            # A recording has no rows for an empty image, so one stands only until the next would have come.
            nearby = slice(max(end - 2 * MAX_RAYS_PER_VIEW, 0), end + MAX_RAYS_PER_VIEW)
            usual_ns = np.diff(np.unique(table.stamps_ns[nearby]))
            lasts_ns = min(2 * int(np.sort(usual_ns)[len(usual_ns) // 2]), self._fresh_ns) if len(usual_ns) else 0
            if until_ns - stamp_ns < max(lasts_ns, self._period_ns):
                rows = np.arange(table.stamps_ns.searchsorted(stamp_ns), end)[:MAX_RAYS_PER_VIEW]
                rows = rows[(np.abs(table.pixels[rows]) < LARGEST).all(axis=1)]
                return Image(stamp_ns + offset_ns, table.keypoints[rows], table.pixels[rows])
        return "It detects nothing at this time."

    def _with_camera(self, member: Member, rig: Rig, image: Image | str, now_ns: int) -> Member:
        name, record = rig.camera.name, self._result.record
        made = rig.view(image.stamp_ns, image.keypoints, image.pixels) if isinstance(image, Image) else None
        used, residual_px = record.figures.get(name, (None, None)) if record else (None, None)
        return replace(
            member,
            rig=rig,
            pose=rig.corrected_pose_at(now_ns),
            view=made[0] if made else None,
            correction=rig.correction,
            suspect=name in self._accused,
            hears=self._hears(rig.camera, now_ns),
            used=used,
            residual_px=residual_px,
        )

    def _hears(self, camera: Camera, now_ns: int) -> Mapping[str, float] | None:
        """The links that brought a prior in this epoch. They are drawn by lot, so their settings give them again."""
        links = self._result.record and self._result.record.links
        if not links or not self.swarm or self.swarm.fusion.rule == "central":
            return None
        epoch = (now_ns - round(links.delay_s * 1e9)) // self._period_ns - 1
        return {other: float(links.is_up(other, camera.name, epoch)) for other in camera.neighbours}


def _between(table: PoseTable, first_ns: int, last_ns: int) -> PoseTable:
    rows = slice(table.stamps_ns.searchsorted(first_ns), table.stamps_ns.searchsorted(last_ns, "right"))
    columns = {item.name: getattr(table, item.name) for item in fields(table)}
    return PoseTable(**{name: column[rows] for name, column in columns.items() if column is not None})
