"""Output for a terminal whose locale lacks our signs."""

import codecs
import io
import sys

HANDLER = "quat_ici_spelling"
SPELLINGS = {
    "σ": "sd",
    "±": "+-",
    "×": "x",
    "µ": "u",
    "²": "^2",
    "³": "^3",
    "√": "sqrt ",
    "…": "...",
    "°": "deg",
    **dict.fromkeys("·–−─", "-"),
}


def spell_out_what_cannot_be_shown() -> None:
    codecs.register_error(HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors=HANDLER)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(SPELLINGS.get(letter) or ascii(letter)[1:-1] for letter in letters), error.end
