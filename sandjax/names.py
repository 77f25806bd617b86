"""Looking up the built-in things that strings can name."""

import difflib
from collections.abc import Collection


def choose(name: object, known: Collection[str], what: str) -> str:
    """Return `name` if it is known, and otherwise raise an error that suggests the nearest."""
    if isinstance(name, str) and name in known:
        return name
    lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), lower, n=1)
    hint = f" Did you mean {lower[nearest[0]]!r}?" if nearest else ""
    raise ValueError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(known)}.")
