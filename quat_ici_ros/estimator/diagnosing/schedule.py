"""When a diagnosis is due: soon after a symptom shows, and then ever more seldom."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ...diagnosis.window import Diagnosis

SECOND_NS = 1_000_000_000
PASSING_NS = SECOND_NS // 2  # a symptom that is over sooner is not diagnosed
OPEN_PAUSE_NS = 4 * SECOND_NS  # at most, while the cause is open, so that it is named within 10 s of showing
LONGEST_PAUSE_NS = 32 * SECOND_NS  # and once it is known, to look for a change
NEW_DATA_NS = 2 * SECOND_NS  # with less, a diagnosis repeats the last one: a miss must last 1.5 s to be a mistake


class Symptom(NamedTuple):
    name: str
    of_imu: bool = False
    is_urgent: bool = True  # else it is a routine check
    measures: bool = False  # each diagnosis sharpens a value, also once the cause is known
    wait_ns: int = PASSING_NS  # until the first diagnosis, and between the first two
    longest_pause_ns: int = LONGEST_PAUSE_NS


@dataclass
class _Timer:
    due_ns: int
    pause_ns: int
    seen_ns: int  # when the symptom last showed


class Schedule:
    def __init__(self) -> None:
        self._timers: dict[Symptom, _Timer] = {}

    def is_due(self, symptoms: Iterable[Symptom], now_ns: int) -> bool:
        due = False
        for symptom in symptoms:
            timer = self._timers.get(symptom)
            if timer is None or now_ns - timer.seen_ns > LONGEST_PAUSE_NS:
                timer = self._timers[symptom] = _Timer(now_ns + symptom.wait_ns, symptom.wait_ns, now_ns)
            elif symptom.is_urgent and now_ns - timer.seen_ns > 2 * PASSING_NS:
                timer.due_ns = max(timer.due_ns, now_ns + symptom.wait_ns)
            timer.seen_ns, due = now_ns, due or now_ns >= timer.due_ns
        return due

    def pause(self, diagnosis: Diagnosis, is_settled: bool, is_clear: bool, now_ns: int) -> None:
        """Each diagnosis doubles the pause.

        Once the cause `is_settled`, nothing is urgent any more. If all `is_clear`, only new data can show otherwise.
        """
        for symptom, timer in self._timers.items():
            if timer.seen_ns == now_ns or now_ns >= timer.due_ns:
                is_sound = diagnosis.imu_sound if symptom.of_imu else diagnosis.cameras_sound
                is_open = symptom.is_urgent and not is_sound and not is_settled
                if is_settled and not symptom.measures:
                    timer.pause_ns = LONGEST_PAUSE_NS
                elif is_clear:
                    timer.pause_ns = max(timer.pause_ns, NEW_DATA_NS)
                timer.due_ns = now_ns + min(timer.pause_ns, OPEN_PAUSE_NS if is_open else symptom.longest_pause_ns)
                timer.pause_ns = min(2 * timer.pause_ns, LONGEST_PAUSE_NS)
