"""One target's health, with what concerns all: the detections that had no label, and their faults."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..core.findings import Finding, distinct
from ..core.network import Network
from ..core.values import Status, TrackState
from ..diagnosis.ranking import OUTCOMES
from .corrections import best_informed
from .findings import of_target
from .roster import Roster

SUMMED = ("late", "rewinds", "losses", "priors_disputed", "diagnoses_failed")


def with_pool(
    status: Status, pool: Status, present: Sequence[Finding], past: Sequence[Finding], network: Network
) -> Status:
    return replace(
        status,
        images=status.images + pool.images,
        rejections=dict(Counter(status.rejections) + Counter(pool.rejections)),
        last_rejections=pool.last_rejections | status.last_rejections,
        findings=tuple(of_target(each, network) for each in distinct([*pool.findings, *present, *status.findings])),
        past_findings=tuple(of_target(each, network) for each in (*past, *status.past_findings)),
    )


def of_look_alikes(roster: Roster, pool: Status) -> Status:
    """It is tracking while any of them is. That one of them is withheld or ends is no fault."""
    statuses = [member.status() for member in roster.members]
    tracked = sum(member.state is TrackState.TRACKING for member in roster.published().values())
    busiest = max(statuses, key=lambda each: (each.state is TrackState.TRACKING, _rays_used(each)))
    sources = {
        name: replace(
            source,
            rays_used=sum(each.sources[name].rays_used for each in statuses),
            rays_gated=sum(each.sources[name].rays_gated for each in statuses),
            priors=pool.sources[name].priors,
            last_heard_ns=pool.sources[name].last_heard_ns,
        )
        for name, source in busiest.sources.items()
    }
    totals: dict[str, Any] = {count: sum(getattr(each, count) for each in statuses) for count in SUMMED}
    return replace(
        busiest,
        **totals,
        state=TrackState.TRACKING if tracked else TrackState.SEARCHING,
        withheld=0,
        sources=sources,
        rejections=dict(sum((Counter(each.rejections) for each in statuses), Counter[str]())),
        last_rejections={reason: text for each in statuses for reason, text in each.last_rejections.items()},
        findings=tuple(distinct(f for each in statuses for f in each.findings if f.code not in OUTCOMES)),
        past_findings=tuple(distinct(f for each in statuses for f in each.past_findings)),
        corrections=best_informed(each.corrections for each in statuses),
        tracked=tracked,
    )


def _rays_used(status: Status) -> int:
    return sum(source.rays_used for source in status.sources.values())
