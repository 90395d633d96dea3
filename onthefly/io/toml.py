"""Parse TOML, with errors that name their origin."""

import tomllib
from typing import Any

from nbody.errors import InputError


def parse_toml(text: str, origin: object) -> dict[str, Any]:
    """The tables in a text. `origin` names it in a message."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin}: not valid TOML: {str(error)[:200]}") from None
