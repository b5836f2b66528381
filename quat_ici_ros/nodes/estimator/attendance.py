"""Whether all of an epoch's input has come, so that it may close early. Nothing here imports ROS."""

from ...core.network import Camera
from ...core.values import Prior

PATIENCE_NS = 1_000_000_000  # after a sign that this camera's own input comes late, epochs wait their full time


class Attendance:
    """Stamps are on the data's clock."""

    def __init__(self, camera: Camera, fingerprint: int) -> None:
        self.was_complete = False  # the last epoch that closed had every neighbour's prior
        self._neighbours, self._fingerprint = camera.neighbours, fingerprint
        self._is_fixed = camera.robot is None  # else an image waits for its robot's next pose
        self._newest_ns: dict[str, int] = {}  # of each neighbour's last prior
        self._patient_ns = range(0)

    def note_prior(self, prior: Prior) -> None:
        if prior.fingerprint == self._fingerprint:
            self._newest_ns[prior.camera] = prior.stamp_ns

    def note_late_input(self, end_ns: int) -> None:
        self._patient_ns = range(end_ns, end_ns + PATIENCE_NS)

    def is_complete(self, start_ns: int) -> bool:
        return list(map(self._newest_ns.get, self._neighbours)).count(start_ns) == len(self._neighbours)

    def is_promising(self, end_ns: int) -> bool:
        """Whether an early look at this epoch is worth a wake-up."""
        return self.was_complete and self._is_fixed and end_ns not in self._patient_ns
