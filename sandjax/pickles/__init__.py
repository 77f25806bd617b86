"""A `Fit` pickles as versioned plain state, which `load_fit` reads.

Pickles name `sandjax.pickles.load_fit`, so it stays here. Any change to the fields that `state.py`
stores takes a new version, with a step from the one before.
"""

import copyreg
import importlib.machinery
import pickle
import re
import sys
from collections.abc import Callable
from functools import cached_property
from types import ModuleType

from ..results.fit import Fit
from .state import Plain, from_plain, to_plain

VERSION = 4
# The modules that older pickles name, and that no longer exist.
_FORMER_MODULES = re.compile(
    r"sandjax\.((frontend|estimation)(\.\w+)*|families\.(base|builtin)|covariances\."
    r"(ar1|arma|combine|exchangeable|garch|nested|random_effects|variance|visits))"
)


def load_fit(version: int, state: Plain) -> Fit:
    """The fit that a pickle holds."""
    if version > VERSION:
        raise pickle.UnpicklingError(
            f"This fit was pickled in format {version} by a newer sandjax, and this one reads up "
            f"to format {VERSION}. Upgrade sandjax."
        )
    if version < 4:
        from . import old_formats

        result, attributes = old_formats.read(version, state)
    else:
        result, attributes = from_plain(state)
    fit = Fit(result)
    vars(fit).update(attributes)
    return fit


def _reduce(fit: Fit) -> tuple[Callable[..., Fit], tuple[int, Plain]]:
    """The result, and any attributes that the user has added."""
    result = vars(fit)["_result"]
    fresh = vars(Fit(result))
    added = {
        name: value
        for name, value in vars(fit).items()
        if name not in fresh and not isinstance(getattr(Fit, name, None), cached_property)
    }
    return load_fit, (VERSION, to_plain((result, added)))


class _FormerModules:
    """Lets pickle import those modules, whose names `old_formats` then supplies."""

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        if not _FORMER_MODULES.fullmatch(name):
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)  # pyright: ignore[reportArgumentType]

    def create_module(self, _: object) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        from . import old_formats

        vars(module).update(old_formats.NAMES)


copyreg.pickle(Fit, _reduce)
sys.meta_path.append(_FormerModules())
