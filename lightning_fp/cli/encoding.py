"""Output that no console's encoding can make fail."""

import codecs
import io
import sys

_HANDLER = "lightning_fp.spell_out"
_SPELLINGS = {
    **{"σ": "sigma", "ε": "epsilon", "θ": "theta", "φ": "phi", "λ": "lambda", "μ": "mu"},
    **{"×": "x", "±": "+/-", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "√": "sqrt", "→": "->"},
    **{"²": "^2", "³": "^3", "°": " deg", "…": "...", "·": "*", "′": "'", "δ": "delta"},
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letters = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(one, ascii(one)[1:-1]) for one in letters), error.end


def spell_out_what_cannot_be_encoded() -> None:
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
