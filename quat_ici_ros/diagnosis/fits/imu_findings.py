"""Puts what was found of the IMU into words, and into settings that include what the file already has."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...core import rotations
from ...core.arrays import Floats
from ...core.findings import Finding
from ...core.network import ImuNoise, Target
from .camera_findings import size_finding
from .evidence import WORST_MISFIT, cured, either, joined, rounded, snapped
from .imu_causes import STANDARD_GRAVITY, UNITS, Correction, ImuFit
from .inertial import ACCELEROMETER, GYROSCOPE, ORDINARY_DELAY_S, ORDINARY_GAIN, Readings

SENSORS = ("gyroscope", "accelerometer")
SI_UNITS, OTHER_UNITS = ("rad/s", "m/s²"), ("degrees per second", "g")
SAME = 0.15  # relative difference within which two corrections are one


def imu_findings(fit: ImuFit, readings: Readings, target: Target) -> list[Finding]:
    """What all rivals share is told as certain, and the rest as one finding that names each."""
    distinct: list[tuple[Correction, Correction]] = []
    for rival in fit.rivals:
        if not any(all(map(_is_same, rival, other)) for other in distinct):
            distinct.append(rival)
    first, *others = (list(_describe(target, *rival)) for rival in distinct)
    is_wrong = [fit.misfits[s] > WORST_MISFIT or not _is_same(distinct[0][s], Correction()) for s in (0, 1)]
    dead = [_dead(readings, target, sensor) for sensor in (GYROSCOPE, ACCELEROMETER) if is_wrong[sensor]]
    if any(dead):
        return [finding for finding in dead if finding]
    found = [finding for finding in first if all(finding in other for other in others)]
    if len(found) < len(first):
        doubtful = ([finding for finding in rival if finding not in found] for rival in (first, *others))
        found.append(either([replace(f[0], message=" ".join(part.message for part in f)) for f in doubtful if f]))
    if (fit.misfits > WORST_MISFIT).any():
        which = "IMU" if (fit.misfits > WORST_MISFIT).all() else SENSORS[int(np.argmax(fit.misfits))]
        message = (
            f"The {which} misses the motion that the cameras see by {fit.misfits.max() ** 0.5:.1f} times its noise, "
            "and no turn, scale or delay explains it."
        )
        cure = "Check that the IMU is this target's, is fastened, is not saturated, and has the right noise densities."
        found = [finding for finding in found if finding.code != "imu_lag"]  # a free delay, fitted to the misfit
        found.append(Finding("imu", target.name, "imu_disagrees", message, cure))
    return found


def _is_same(one: Correction, other: Correction) -> bool:
    matrices = [correction.turn * correction.gains for correction in (one, other)]
    return bool(
        np.linalg.norm(matrices[0] - matrices[1]) <= SAME * np.linalg.norm(matrices[0])
        and abs(one.gravity - other.gravity) < SAME * STANDARD_GRAVITY
        and one.loosened == other.loosened
    )


def _dead(readings: Readings, target: Target, sensor: int) -> Finding | None:
    assert target.imu is not None
    raw = readings.values[:, 3 * sensor : 3 * sensor + 3] @ _mount(target.imu)
    if axes := [axis for axis, span in zip("xyz", np.ptp(raw, axis=0), strict=True) if span < 1e-9]:
        message = f"The {SENSORS[sensor]}'s {joined(axes)} readings never change, though the target moves."
        cure = "Make the driver fill them in, or set target.motion: constant_velocity."
        return Finding("imu", target.name, f"{SENSORS[sensor]}_dead", message, cure)
    return None


def _mount(imu: ImuNoise) -> Floats:
    return rotations.to_matrix(np.array(imu.orientation_xyzw))


def _describe(target: Target, rates: Correction, forces: Correction) -> Iterator[Finding]:
    imu, name = target.imu, target.name
    assert imu is not None
    # The total is `turn · gains · mount · scale`. It has the file's form if the gains can pass through the mount.
    mount, turn = _mount(imu), forces.turn
    if not np.allclose(turn, np.eye(3)) and np.allclose(rates.turn, turn):
        message = (
            f"The IMU is turned by {_turn_words(turn)} from the target's frame as the network file has it. "
            "Keypoints, or a tag, that are the other way round look the same."
        )
        yield cured("imu", name, "imu_turned", message, {"target.imu.orientation_rpy_deg": _rpy_deg(turn @ mount)})
    for sensor, correction in enumerate((rates, forces)):
        word = SENSORS[sensor]
        if not np.allclose(rates.turn, forces.turn) and not np.allclose(correction.turn, np.eye(3)):
            message = f"The {word}'s axes alone are turned by {_turn_words(correction.turn)} from the target's."
            yield Finding("imu", name, f"{word}_turned", message, "Make the driver give both sensors the same axes.")
        if (correction.gains != 1).any():
            yield _gains(target, sensor, np.diag(mount.T * correction.gains @ mount))
        if correction.loosened == "bias":
            size = float(np.abs(correction.amount).max())
            message = f"The {word} has a bias of about {rounded(-correction.amount, 2)} {SI_UNITS[sensor]}."
            yield cured("imu", name, f"{word}_bias", message, {f"target.imu.{word}_bias_sigma": round(1.5 * size, 2)})
    if forces.gravity:
        yield _gravity(target, target.sensed_gravity + forces.gravity)
    if forces.loosened == "lever":
        message = f"The IMU is {np.linalg.norm(forces.amount):.2f} m from where the network file puts it on the target."
        message += " With one keypoint, a turned IMU looks the same." * (len(target.keypoints) == 1)
        yield cured(
            "imu", name, "imu_position", message, {"target.imu.position": rounded(imu.position - forces.amount, 3)}
        )
    if forces.loosened == "up":
        gravity = forces.amount - (0, 0, target.sensed_gravity + forces.gravity)
        message = f"Gravity is {rounded(gravity, 1)} m/s² in the world frame, and not along −z."
        yield Finding("camera", None, "world_tilted", message, "Give the cameras' poses in a frame whose z points up.")
    if forces.loosened == "size":
        yield size_finding(target, float(forces.amount[0]), ORDINARY_GAIN * float(forces.amount[0]) / 2)
    if abs(lag := rates.delay - forces.delay) > 2 * ORDINARY_DELAY_S:
        message = (
            f"The {SENSORS[int(lag > 0)]}'s readings lag the {SENSORS[int(lag < 0)]}'s by {abs(lag) * 1e3:.0f} ms."
        )
        yield Finding("imu", name, "imu_lag", message, "Turn off the driver's low-pass filter, or raise its cut-off.")


def _gains(target: Target, sensor: int, gains: Floats) -> Finding:
    assert target.imu is not None
    word, unit = SENSORS[sensor], UNITS[sensor]
    filed = np.array([target.imu.gyroscope_scale, target.imu.accelerometer_scale][sensor])
    obvious = [sign * size for sign in (1, -1) for size in (1, unit, 1 / unit, 2, 0.5, 4, 0.25, 1e-3, 1e-3 * unit)]
    total = [snapped(value, ORDINARY_GAIN * abs(value), obvious) for value in (gains * filed).tolist()]
    clauses = []
    if reversed_axes := [axis for axis, gain in zip("xyz", gains, strict=True) if gain < 0]:
        clauses.append(f"has the wrong sign on {joined(reversed_axes)}")
    sizes = np.abs(gains)
    if np.allclose(sizes, unit, rtol=3 * ORDINARY_GAIN):
        clauses.append(f"reports in {OTHER_UNITS[sensor]}, not in {SI_UNITS[sensor]}")
    elif not np.allclose(sizes, 1):
        factors = [f"{1 / max(size, 1e-6):.3g}" for size in sizes]
        clauses.append(f"reads {factors[0] if len(set(factors)) == 1 else joined(factors)} times the true values")
    settings: dict[str, Any] = {f"target.imu.{word}_scale": total[0] if len(set(total)) == 1 else total}
    return cured("imu", target.name, f"{word}_scale", f"The {word} {joined(clauses or ['is scaled'])}.", settings)


def _gravity(target: Target, sensed: float) -> Finding:
    multiple = snapped(sensed / target.gravity if target.gravity else np.inf, ORDINARY_GAIN, (0, 1))
    message = f"The accelerometer's readings hold {abs(sensed):.1f} m/s² of gravity, not {target.sensed_gravity:g}."
    if multiple in (0, 1):
        return cured("imu", target.name, "imu_gravity", message, {"target.imu.gravity_removed": not multiple})
    cure = "Make the driver send raw readings, with gravity in them, and check target.gravity."
    return Finding("imu", target.name, "imu_gravity", message, cure)


def _turn_words(turn: Floats) -> str:
    vector = rotations.log(rotations.from_matrix(turn))
    axis = rotations.normalised(vector)
    main = int(np.argmax(np.abs(axis)))
    if abs(axis[main]) > 0.995:
        return f"{np.degrees(vector[main]):.0f}° about {'xyz'[main]}"
    return f"{np.degrees(np.linalg.norm(vector)):.0f}° about {rounded(axis, 2)}"


def _rpy_deg(turn: Floats) -> list[float]:
    """For `R = Rz(yaw) Ry(pitch) Rx(roll)`. Straight up or down, roll and yaw are one, and it goes to the yaw."""
    turn = turn.round(9) + 0.0
    level = np.hypot(turn[0, 0], turn[1, 0])
    roll, yaw = np.arctan2(turn[2, 1], turn[2, 2]), np.arctan2(turn[1, 0], turn[0, 0])
    if level < 1e-6:
        roll, yaw = 0.0, np.arctan2(0.0 - turn[0, 1], turn[1, 1])
    angles = rounded(np.degrees([roll, np.arctan2(-turn[2, 0], level), yaw]), 1)
    return [int(angle) if angle.is_integer() else angle for angle in angles]
