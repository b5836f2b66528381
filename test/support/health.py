"""Estimators' statuses, made up for tests of what displays them."""

from dataclasses import replace

from quat_ici_ros.core.values import SourceStatus, Status, TrackState


def source(**fields):
    sound = SourceStatus(
        rays_used=100,
        rays_gated=2,
        reprojection_px=1.04,
        bias_deg=0.01,
        suspect=False,
        suspect_s=0.0,
        priors=20,
        last_heard_ns=0,
    )
    return replace(sound, **fields)


def status(**fields):
    counts = dict.fromkeys(("late", "rewinds", "resets", "losses", "priors_disputed"), 0)
    tracking = Status(
        state=TrackState.TRACKING,
        heading_known=True,
        imu_silent=False,
        support=3.0,
        epochs=20,
        imu_samples=200,
        images=25,
        rejections={},
        last_rejections={},
        sources={},
        **counts,
    )
    return replace(tracking, **fields)
