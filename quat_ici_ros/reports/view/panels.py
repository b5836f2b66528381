"""The words and tables beside the 3-D view, as HTML."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from ...core.errors import listed
from ...core.findings import Finding
from ...core.state import POSITION, POSITION_ERROR
from ..flight.corrections import correction_words
from ..page.text import MISSING, RED, quantity
from ..shapes import LINK_COLOUR
from .markup import VERDICT_COLOURS, VERDICT_WORDS, coloured, state_colour, target_colour, text
from .moment import Member, Moment

MOST_FINDINGS, MOST_ROWS = 30, 256  # far more than anyone reads: they bound what a message can cost


def headline(moment: Moment, title: str) -> str:
    counts = Counter(member.state for member in moment.members.values())
    states = " · ".join(coloured(f"{count} {state}", state_colour(state)) for state, count in counts.most_common())
    notes = "".join(f'<p class="qi-note">{text(note)}</p>' for note in moment.notes[:MOST_FINDINGS])
    return f'<div class="qi qi-headline"><div class="qi-dim">{text(title)}</div><b>{states}</b>{notes}</div>'


def heartbeat(beat: int) -> str:
    """A notice that its style hides for some seconds. Each new beat starts that again, so a dead page shows it."""
    words = "Not live: this page has lost quat-ici view. What it shows is out of date."
    return f'<div class="qi-dead" data-beat="{beat}">{words}</div>'


def findings(moment: Moment, is_live: bool) -> str:
    alike: dict[tuple[str, str], list[Finding]] = {}
    for each in moment.findings or ():
        alike.setdefault((each.code or each.message, each.cure), []).append(each)
    entries = [_finding(*group) for group in list(alike.values())[:MOST_FINDINGS]]
    if len(alike) > MOST_FINDINGS:
        entries.append(f"<p>And {len(alike) - MOST_FINDINGS} more.</p>")
    body = "".join(entries) or f'<p class="qi-dim">{"Not known." if moment.findings is None else "None."}</p>'
    return _section("Findings" if is_live else "Findings of the whole flight", body, "findings")


def targets(moment: Moment, names: Sequence[str]) -> str:
    rows = []
    for index, name in enumerate(names):
        label = f"{coloured('●', target_colour(index))} {text(name, 24)}"
        if track := moment.tracks.get(name):
            place = " ".join(f"{value:.2f}" for value in track.pose[POSITION])
            sigma = math.sqrt(max(track.covariance[POSITION_ERROR, POSITION_ERROR].trace(), 0))
            rows.append([label, place, quantity(sigma or None, "m"), text(track.estimator, 24)])
        elif name in moment.missing:
            rows.append([label, coloured("no pose", RED), MISSING, MISSING])
    return _section("Targets", _table(("", "Position (m)", "σ", "From"), rows), "targets")


def cameras(moment: Moment, is_live: bool) -> str:
    members = list(moment.members.items())[:MOST_ROWS]
    body = _table(("", "State", "Hears", "Used", "Residual"), [_row(*each) for each in members])
    if not is_live and any(member.used is not None for _, member in members):
        body += '<p class="qi-dim">Used: whole flight. Residual: at its end.</p>'
    notes = [(name, correction_words(member.correction)) for name, member in members if member.correction]
    lines = [f"<p><b>{text(name, 40)}</b> {text(note)}</p>" for name, note in [*notes, *moment.imu_notes] if note]
    corrections = _section("Corrections", "".join(lines), "corrections") if lines else ""
    return _section("Cameras", body, "cameras") + corrections


def legend() -> str:
    entries = [(VERDICT_COLOURS[kind], words) for kind, words in VERDICT_WORDS.items()] + [(LINK_COLOUR, "link")]
    spans = "".join(f'<span><i style="background:{colour}"></i>{words}</span>' for colour, words in entries)
    return f'<div class="qi qi-key">{spans}</div>'


def _finding(first: Finding, *others: Finding) -> str:
    """The others have the same code and cure, so they are only named."""
    about = " · ".join(filter(None, [first.code, first.name]))
    likewise = f" · likewise {listed(each.name or 'all' for each in others)}" if others else ""
    return (
        f'<div class="qi-finding"><p>{text(first.message)}</p><p class="qi-cure">{text(first.cure)}</p>'
        f'<p class="qi-dim">{text(about + likewise, 400)}</p></div>'
    )


def _row(name: str, member: Member) -> list[str]:
    state = coloured(member.state, state_colour(member.state)) + (" " + coloured("suspect", RED)) * member.suspect
    hears = f"{sum(rate > 0 for rate in member.hears.values())}/{len(member.hears)}" if member.hears else MISSING
    used = MISSING if member.used is None else f"{member.used:.0%}"
    residual = MISSING if member.residual_px is None else f"{member.residual_px:.2f} px"
    return [text(name, 24), state, hears, used, residual]


def _section(title: str, body: str, kind: str) -> str:
    return f'<div class="qi qi-{kind}"><h4>{title}</h4>{body}</div>'


def _table(headers: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    head = "".join(f"<th>{header}</th>" for header in headers)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><tr>{head}</tr>{body}</table>"
