"""The page's colours, and the one way in which text gets into its HTML."""

from html import escape

from ...core.errors import printable
from ..page.text import GREY, RED, shortened
from ..shapes import STATE_COLOURS
from .gate import REJECTED, UNTESTED, USED
from .moment import Member

VERDICT_COLOURS = {USED: "#3ddc97", REJECTED: "#ff5a64", UNTESTED: "#f2c14e"}
VERDICT_WORDS = {USED: "used", REJECTED: "rejected", UNTESTED: "no track"}
# Light, for a dark page, and none like a verdict's.
TARGET_COLOURS = "#6cb6ff", "#e08aff", "#ff9d5c", "#5ce1e6", "#ff8fb8", "#b3a1ff", "#d9b38c", "#e8e8e8"
_STATE_COLOURS = {state.value: colour for state, colour in STATE_COLOURS.items()}


def text(words: object, length: int = 2000) -> str:
    """Viser's markdown runs code, so all text goes through here and into plain HTML."""
    return escape(printable(shortened(str(words), length)))


def coloured(words: object, colour: str) -> str:
    return f'<span style="color:{colour}">{text(words, 40)}</span>'


def target_colour(index: int) -> str:
    return TARGET_COLOURS[index % len(TARGET_COLOURS)]


def state_colour(state: str) -> str:
    return _STATE_COLOURS.get(state, GREY)


def member_colour(member: Member) -> str:
    return RED if member.suspect else state_colour(member.state)
