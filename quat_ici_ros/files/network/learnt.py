"""The user's network file with the corrections that tracking has learnt."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...calibration.online.gathering import camera_settings, fits_file, imu_settings
from ...core.corrections import Corrections
from ...core.errors import listed
from ...core.findings import Finding
from ...core.swarm import Swarm
from ...swarm.corrections import agreed
from .update import updated_network

FILE_NAME = "learnt_network.yaml"
MENDED = ("camera_pose", "camera_clock", "cameras_delayed")

Findings = Mapping[str, Sequence[Finding]]  # by target


def to_keep(learnt: Mapping[str, Corrections], findings: Findings) -> dict[str, Corrections]:
    """By target, with the same cameras for all."""
    doubted = [
        name
        for name, found in findings.items()
        if any(each.part in ("target", "imu") or each.code == "cameras_delayed" for each in found)
    ]
    return agreed(learnt, doubted)


def learnt_network(
    source: Path, destination: Path, swarm: Swarm, learnt: Mapping[str, Corrections], by_target: Findings
) -> str:
    """The text for a file at `destination`. `swarm` is what `source` says, and `learnt` is by target."""
    cameras, kept = swarm.cameras, to_keep(learnt, by_target)
    findings = [finding for found in by_target.values() for finding in found]
    usable = {name: each for name, each in next(iter(kept.values())).cameras.items() if fits_file(cameras[name], each)}
    updates = {name: settings for name, each in usable.items() if (settings := camera_settings(cameras[name], each))}
    imu_updates = {
        name: settings
        for name, each in kept.items()
        if (imu := swarm.networks[name].target.imu) and each.imu and (settings := imu_settings(imu, each.imu))
    }
    changed = [*updates, *(f"{name}'s IMU" if swarm.is_named else "the IMU" for name in imu_updates)]
    facts = [f"Corrected: {listed(changed)}." if changed else "Nothing was found to be off."]
    if unmended := sorted({each.code for each in findings if not (each.code in MENDED and updates)}):
        facts.append(f"These findings stood, and are not cured here: {listed(unmended)}.")
    header = f"With the corrections that quat-ici learnt while tracking.\n{textwrap.fill(' '.join(facts), 116)}\n\n"
    return updated_network(source, destination, updates, header, imu_updates)


def write_learnt_network(
    stage: Path, out: Path, source: Path, swarm: Swarm, learnt: Mapping[str, Corrections], findings: Findings
) -> bool:
    """Into the stage of the folder `out`. False if `source` has gone meanwhile, which must not cost the result."""
    if not source.is_file():
        return False
    text = learnt_network(source, out / FILE_NAME, swarm, learnt, findings)
    (stage / FILE_NAME).write_text(text, "utf-8", "surrogateescape")
    return True
