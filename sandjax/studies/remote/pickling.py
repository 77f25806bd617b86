"""Pickle code for Dask workers, Equinox modules defined in a notebook included.

cloudpickle rebuilds such a class empty and fills it in afterwards. Equinox fixes a class's pytree
structure when the class is made, so the fields must be declared from the start.
"""

import dataclasses
import io
from typing import Any

import cloudpickle
import equinox as eqx


def dumps(value: object) -> bytes:
    """As `cloudpickle.dumps`."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        reduced: Any = super().reducer_override(obj)
        if reduced is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return reduced
        make, (metaclass, name, bases, namespace, *tracking), *state = reduced
        return make, (metaclass, name, bases, namespace | _declarations(obj), *tracking), *state


def _declarations(cls: Any) -> dict[str, Any]:
    """Enough of a class body to give the same pytree. The real members then replace it."""
    static = {field.name: field.metadata.get("static", False) for field in dataclasses.fields(cls)}
    body = {name: eqx.field(static=is_static, kw_only=True) for name, is_static in static.items()}
    if "__init__" in vars(cls):
        body["__init__"] = lambda self: None
    return body | {"__annotations__": dict.fromkeys(static, object)}
