"""Smooth endless paths with exact derivatives, so that a simulated IMU has no error but its noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..core import rotations
from ..core.arrays import Floats, Quaternion, Vector3, vector3

UP = np.array([0.0, 0.0, 1.0])
QUARTER_TURN = np.pi / 2
RAMP_S = 4.0  # from a hover to full speed: gentle, as a pilot takes off
# The path's own time during that ramp. Its slope goes from 0 to 1 with two continuous derivatives, as the jerk needs.
RAMP = np.polyint([6.0, -15.0, 10.0, 0.0, 0.0, 0.0])


class Wave(NamedTuple):
    """The displacement `amplitude sin(frequency t + phase)`, with `frequency` in rad/s."""

    amplitude: Vector3
    frequency: float
    phase: float = 0.0


class Kinematics(NamedTuple):
    """A body's motion, one row per instant. The last two are in the body's frame, the others in the world's."""

    positions: Floats
    velocities: Floats
    orientations_xyzw: Floats
    angular_rates: Floats
    specific_forces: Floats

    def mounted(self, q_body_frame: Quaternion) -> "Kinematics":
        """The motion of a frame fixed to the body at its origin."""
        q = np.array(q_body_frame)
        R_body_frame = rotations.to_matrix(q)
        return self._replace(
            orientations_xyzw=rotations.multiply(self.orientations_xyzw, q),
            angular_rates=self.angular_rates @ R_body_frame,
            specific_forces=self.specific_forces @ R_body_frame,
        )

    def shifted(self, lever_body: Floats) -> "Kinematics":
        """With the position and velocity of another point of the body. The specific force stays the first one's."""
        return self._replace(
            positions=self.positions + rotations.rotate(self.orientations_xyzw, lever_body),
            velocities=self.velocities
            + rotations.rotate(self.orientations_xyzw, np.cross(self.angular_rates, lever_body)),
        )


@dataclass(frozen=True)
class FlightPath:
    """A sum of waves about a centre.

    `attitude` is `thrust` for a quadrotor, whose z lies along its specific force; `level` for a body that only
    turns about the vertical; and `wheeled` for a level body whose x follows its track, whatever `heading` says.
    """

    centre: Vector3
    waves: Sequence[Wave] = ()
    heading: float = 0.0
    heading_rate: float = 0.0
    attitude: Literal["thrust", "level", "wheeled"] = "thrust"
    hover_s: float = 0.0  # at rest for this long first

    def positions(self, times_s: Floats) -> Floats:
        return self._derivative(self._own_time(times_s)[0], 0) + self.centre

    def at(self, times_s: Floats, gravity: float = 9.81) -> Kinematics:
        own, *slopes = self._own_time(times_s)
        s1, s2, s3 = (slope[:, None] for slope in slopes)
        p0, p1, p2, p3 = (self._derivative(own, order) for order in range(4))
        force = p2 * s1**2 + p1 * s2 + gravity * UP
        jerk = p3 * s1**3 + 3 * p2 * s1 * s2 + p1 * s3
        if self.attitude == "wheeled":
            heading = np.arctan2(p1[:, 1], p1[:, 0])
            turn = np.cross(p1, p2)[:, 2:] / np.maximum(np.sum(p1[:, :2] ** 2, axis=1, keepdims=True), 1e-12) * s1
        else:
            heading, turn = self.heading + self.heading_rate * own, self.heading_rate * s1
        ahead = np.c_[np.cos(heading), np.sin(heading), np.zeros_like(heading)]
        z, z_rate = _unit(force, jerk) if self.attitude == "thrust" else (0 * force + UP, 0 * force)
        y, y_rate = _unit(np.cross(z, ahead), np.cross(z_rate, ahead) + turn * np.cross(z, np.cross(UP, ahead)))
        x = np.cross(y, z)
        R_world_body = np.stack([x, y, z], axis=-1)
        rates = np.c_[np.sum(y_rate * z, axis=1), np.sum(z_rate * x, axis=1), -np.sum(y_rate * x, axis=1)]
        forces = (force[:, None, :] @ R_world_body)[:, 0]
        return Kinematics(p0 + self.centre, p1 * s1, rotations.from_matrix(R_world_body), rates, forces)

    def _derivative(self, own_time: Floats, order: int) -> Floats:
        total = np.zeros((len(own_time), 3))
        for amplitude, frequency, phase in self.waves:
            total += np.outer(frequency**order * np.sin(frequency * own_time + phase + order * QUARTER_TURN), amplitude)
        return total

    def _own_time(self, times_s: Floats) -> list[Floats]:
        """How far along the path the body is, and three derivatives of that."""
        if not self.hover_s:
            return [times_s, np.ones(len(times_s)), np.zeros(len(times_s)), np.zeros(len(times_s))]
        fraction = np.clip((times_s - self.hover_s) / RAMP_S, 0, 1)
        ramp = [np.polyval(np.polyder(RAMP, order), fraction) * RAMP_S ** (1 - order) for order in range(4)]
        return [ramp[0] + np.maximum(times_s - self.hover_s - RAMP_S, 0), *ramp[1:]]


class Volume(NamedTuple):
    """An upright elliptic cylinder to fly in."""

    centre: Vector3
    radii: Vector3  # along its long axis, across it, and up
    azimuth: float = 0.0  # of the long axis


# Each shape's waves in a unit volume, with frequencies as multiples of the lap's.
SHAPES: dict[str, tuple[Wave, ...]] = {
    # Its frequencies have no short common period, and the changing acceleration makes heading observable.
    "tour": (
        Wave((0.72, 0, 0), 1, QUARTER_TURN),
        Wave((0, 0.72, 0), 1),
        Wave((0.26, 0, 0), 2.37, 0.4),
        Wave((0, 0.26, 0), 1.83, 2.1),
        Wave((0, 0, 0.75), 1.41),
        Wave((0, 0, 0.25), 0.53, 1.0),
    ),
    "circle": (Wave((1, 0, 0), 1, QUARTER_TURN), Wave((0, 1, 0), 1), Wave((0, 0, 1), 1.4)),
    "eight": (Wave((0.9, 0, 0), 1), Wave((0, 0.675, 0), 2), Wave((0, 0, 1), 1.4)),
    "drive": (Wave((0.95, 0, 0), 0.5), Wave((0, 0.55, 0), 1)),
    "line": (Wave((1, 0, 0), 1),),
    "hover": (),
}
# A lap goes at the least of what these allow: a brisk flight in a room, and an ordinary drone's cruise outdoors.
LAP_FREQUENCY = 0.7  # rad/s
LAP_ACCELERATION = 1.2  # m/s²
LAP_SPEED = 8.0  # m/s
HEADING_RATE = 0.3  # rad/s: every side of the target faces each camera within about 20 s


def shaped(shape: str, volume: Volume) -> FlightPath:
    """One of `SHAPES`, filling a volume at a speed that a quadrotor can hold."""
    size = max(*volume.radii, 1e-3)
    lap = min(LAP_FREQUENCY, (LAP_ACCELERATION / size) ** 0.5, LAP_SPEED / size)
    axes = rotations.to_matrix(rotations.exp(volume.azimuth * UP)) * volume.radii
    waves = tuple(
        Wave(vector3(axes @ amplitude), lap * multiple, phase) for amplitude, multiple, phase in SHAPES[shape]
    )
    heading_rate = 0.0 if shape in ("line", "hover") else HEADING_RATE
    return FlightPath(volume.centre, waves, 0.0, heading_rate, "wheeled" if shape == "drive" else "thrust")


def _unit(vector: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """A vector's direction, and the rate of that direction."""
    length = np.linalg.norm(vector, axis=1, keepdims=True)
    unit = vector / length
    return unit, (rate - unit * np.sum(unit * rate, axis=1, keepdims=True)) / length
