"""The user's network file with the corrections that tracking has learnt."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

from ...calibration.online.gathering import camera_settings, fits_file, imu_settings
from ...core.corrections import Corrections
from ...core.errors import listed
from ...core.findings import Finding
from ...core.network import Network
from .update import updated_network

FILE_NAME = "learnt_network.yaml"
MENDED = ("camera_pose", "camera_clock", "cameras_delayed")


def learnt_network(
    source: Path, destination: Path, network: Network, corrections: Corrections, findings: Iterable[Finding]
) -> str:
    """The text for a file at `destination`. `network` is what `source` says."""
    cameras, imu = network.cameras, network.target.imu
    usable = {name: each for name, each in corrections.cameras.items() if fits_file(cameras[name], each)}
    updates = {name: settings for name, each in usable.items() if (settings := camera_settings(cameras[name], each))}
    imu_updates = imu_settings(imu, corrections.imu) if imu and corrections.imu else {}
    changed = [*updates, *["the IMU"] * bool(imu_updates)]
    facts = [f"Corrected: {listed(changed)}." if changed else "Nothing was found to be off."]
    if unmended := sorted({each.code for each in findings if not (each.code in MENDED and updates)}):
        facts.append(f"These findings stood, and are not cured here: {listed(unmended)}.")
    header = f"With the corrections that quat-ici learnt while tracking.\n{textwrap.fill(' '.join(facts), 116)}\n\n"
    return updated_network(source, destination, updates, header, imu_updates)


def write_learnt_network(
    stage: Path, out: Path, source: Path, network: Network, corrections: Corrections, findings: Iterable[Finding]
) -> bool:
    """Into the stage of the folder `out`. False if `source` is a pipe, which cannot be read again."""
    if not source.is_file():
        return False
    text = learnt_network(source, out / FILE_NAME, network, corrections, findings)
    (stage / FILE_NAME).write_text(text, "utf-8", "surrogateescape")
    return True
