"""A `Fit` pickles as versioned plain state, which `load_fit` reads.

Pickles name `sandjax.pickles.load_fit`, so it stays here. Any change to the fields that
`plain.py` stores takes a new version, and an entry in `migrations.py`.
"""

import copyreg
import pickle
from collections.abc import Callable
from functools import cached_property

from ..frontend import Fit
from . import legacy
from .migrations import MIGRATIONS
from .plain import Plain, from_plain, to_plain

VERSION = len(MIGRATIONS) + 1


def load_fit(version: int, state: Plain) -> Fit:
    """The fit that a pickle holds."""
    if version > VERSION:
        raise pickle.UnpicklingError(
            f"This fit was pickled in format {version} by a newer sandjax, and this one reads up "
            f"to format {VERSION}. Upgrade sandjax."
        )
    for older in range(version, VERSION):
        state = MIGRATIONS[older](state)
    outcome, attributes = from_plain(state)
    fit = Fit(outcome)
    vars(fit).update(attributes)
    return fit


def _reduce(fit: Fit) -> tuple[Callable[..., Fit], tuple[int, Plain]]:
    """The outcome, and any attributes that the user has added."""
    outcome = vars(fit)["_outcome"]
    fresh = vars(Fit(outcome))
    added = {
        name: value
        for name, value in vars(fit).items()
        if name not in fresh and not isinstance(getattr(Fit, name, None), cached_property)
    }
    return load_fit, (VERSION, to_plain((outcome, added)))


copyreg.pickle(Fit, _reduce)
legacy.install()
