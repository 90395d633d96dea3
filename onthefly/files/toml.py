"""Parse TOML within limits, beyond which the library would be slow or overflow its stack."""

import re
import tomllib
from typing import Any

from nbody.errors import InputError

DEEPEST = 16
"""Of brackets, and of the parts of a dotted key."""

_TEXT_OR_COMMENT = re.compile(
    r'"{3}(?:\\.|[^\\])*?(?:"{3}|\Z)|"(?:\\.|[^"\\\n])*"?|'
    r"'{3}.*?(?:'{3}|\Z)|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)


def parse_toml(text: str, origin: object) -> dict[str, Any]:
    """The tables in a text. `origin` names it in a message."""
    depth = dots = 0
    for mark in re.findall(r"[\[\]{}.=,\n]", _TEXT_OR_COMMENT.sub("", text)):
        depth += (mark in "[{") - (mark in "]}")
        dots = dots + 1 if mark == "." else 0
        if max(depth, dots) > DEEPEST:
            raise InputError(f"{origin}: tables and lists may be nested at most {DEEPEST} deep")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin}: not valid TOML: {str(error)[:200]}") from None
