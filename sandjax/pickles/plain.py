"""Objects as plain state, which names none of the library's modules and needs no pyarrow.

Each value becomes a tuple of a tag and its parts. Numbers, text, NumPy arrays and users' own
objects stay as they are, for pickle to store.
"""

import dataclasses
import importlib
import pickle
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import equinox as eqx

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective
from ..covariances import Covariance
from ..equations.averages import Average
from ..estimation import Estimate, Estimator
from ..estimation.satterthwaite import Blend, Satterthwaite
from ..families import Family, Link
from ..frontend.core_inputs import CoreInputs
from ..frontend.estimands.effects import Averaged
from ..frontend.estimands.leave_one_out import LeaveOneOut
from ..frontend.formulas.design import Design
from ..frontend.formulas.probes import Probe
from ..frontend.formulas.syntax import Factor, Parsed, read_factor
from ..frontend.inputs.absorbed import Absorption
from ..frontend.inputs.factors import FactorCells, Factors
from ..frontend.inputs.identification import Identification
from ..frontend.inputs.instruments import FirstStage
from ..frontend.inputs.quantities import Affine, Differentiable
from ..frontend.inputs.sample import Sample
from ..frontend.inputs.visits import DropoutModel
from ..frontend.portable import Portable
from ..frontend.results.inference import Inference
from ..frontend.results.outcome import Outcome
from ..frontend.specification import Specification
from . import tables

Plain = Any


def _family_of(cls: type) -> Iterator[type]:
    yield cls
    for subclass in cls.__subclasses__():
        yield from _family_of(subclass)


# The library's classes that are stored, by name, with their fields. No user has a subclass yet.
CLASSES: dict[str, type] = {
    cls.__name__: cls
    for cls in (
        *(Outcome, CoreInputs, Sample, Design, Parsed, Probe, Identification, Specification),
        *(Affine, Inference, Satterthwaite, Blend, Estimate, Estimator),
        *(Factors, FactorCells),
        *(FirstStage, DropoutModel, Absorption, Differentiable, Averaged, Average, LeaveOneOut),
        *(
            cls
            for base in (Covariance, Equation, Family, Link, Objective)
            for cls in _family_of(base)
        ),
    )
}


def to_plain(value: Any) -> Plain:
    """The state of a value."""
    match _take_apart(value):
        case (tag, *parts):
            return (tag, *map(to_plain, parts))
    return value


def from_plain(state: Plain) -> Any:
    """The value that has this state."""
    if type(state) is not tuple:
        return state
    tag, *parts = state
    return _BUILDERS[tag](*map(from_plain, parts))


def assemble(cls: Any, fields: dict[str, object]) -> object:
    """An instance with these fields, which its constructor may not take."""
    cls = CLASSES[cls] if isinstance(cls, str) else cls
    if issubclass(cls, tuple):
        return cls(**fields)
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def _take_apart(value: Any) -> tuple | None:
    cls = type(value)
    if cls in (tuple, list):
        return cls.__name__, *value
    if cls is dict:
        return "dict", *(part for item in value.items() for part in item)
    if CLASSES.get(cls.__name__) is cls:
        names = getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls)]
        return "object", cls.__name__, {name: getattr(value, name) for name in names}
    if isinstance(value, eqx.Module) and _pickles_by_default(cls):
        return "object", cls, dict(vars(value))
    if isinstance(value, Factor):
        return "factor", value.label, value.source, value.is_column
    if isinstance(value, Portable):
        return "portable", value.name, *filter(_can_pickle, value.contents)
    if isinstance(value, ModuleType):
        return "module", value.__name__
    return tables.take_apart(value)


def _pickles_by_default(cls: type) -> bool:
    hooks = ("__reduce__", "__reduce_ex__", "__getstate__", "__setstate__")
    return all(getattr(cls, name, None) is getattr(object, name, None) for name in hooks)


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(to_plain(value))
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


_BUILDERS: dict[str, Callable[..., object]] = tables.BUILDERS | {
    "tuple": lambda *parts: parts,
    "list": lambda *parts: list(parts),
    "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "object": assemble,
    "factor": lambda label, *code: dataclasses.replace(read_factor(*code), label=label),
    "portable": Portable,
    "module": importlib.import_module,
}
