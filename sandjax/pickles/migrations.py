"""From each earlier format's plain state to that of the next."""

from collections.abc import Callable

import numpy as np

from .plain import Plain

Fields = dict[str, Plain]

_ADDED_IN_2 = {
    "Sample": [
        "weights_name",
        "coefficients",
        "rotation",
        "categories",
        "first_stage",
        "dropout",
        "folds",
        "factors",
    ],
    "Specification": ["equation_name"],
    "Estimator": ["_equation", "_fold_of", "tuner", "df"],
    "Estimate": [
        "n_informative",
        "n_effective",
        "restrained",
        "nuisance",
        "adjustment",
        "guard_weight",
        "tuned_beta",
        "tuned_leave_one_out",
    ],
    "Inference": ["bias"],
}
_RENAMED_IN_2 = {"Handover": "CoreInputs", "Track": "LeaveOneOut", "Nonlinear": "Differentiable"}
_OUTCOME_IN_2 = {"handover": "inputs", "tracks": "leave_one_out"}
_ADDED_IN_3: dict[str, Fields] = {
    "CoreInputs": {"dropout": 0.0},
    "Specification": {"unguarded": None},
    "Outcome": {"centred": None},
    "Estimator": {"_dropout": None, "_must_scan": False},
    "Estimate": {"influence": None},
}


def change_fields(
    state: Plain, cls: str, change: Callable[[Fields], Fields] = dict, name: str | None = None
) -> Plain:
    """The state, with every object of the named class given changed fields, or a new `name`."""
    if type(state) is not tuple:
        return state
    tag, *parts = (change_fields(part, cls, change, name) for part in state)
    if tag == "object" and parts[0] == cls:
        _, *items = parts[1]
        fields = change(dict(zip(items[::2], items[1::2], strict=True)))
        parts = [name or cls, ("dict", *(part for item in fields.items() for part in item))]
    return (tag, *parts)


def _from_1(state: Plain) -> Plain:
    for cls, names in _ADDED_IN_2.items():
        state = change_fields(state, cls, dict.fromkeys(names).__or__)
    for cls, name in _RENAMED_IN_2.items():
        state = change_fields(state, cls, name=name)
    state = change_fields(
        state, "Outcome", lambda fields: {_OUTCOME_IN_2.get(k, k): v for k, v in fields.items()}
    )
    for cls in ("Specification", "Estimator"):
        state = change_fields(state, cls, {"guard": False}.__or__)
    return change_fields(state, "Inference", lambda fields: fields | {"cr3_baseline": True})


def _from_2(state: Plain) -> Plain:
    for cls, added in _ADDED_IN_3.items():
        state = change_fields(state, cls, added.__or__)
    state = change_fields(state, "Adjustment", _without_vcov, "Satterthwaite")
    return change_fields(state, "Estimate", _with_tuned_vcov)


def _without_vcov(fields: Fields) -> Fields:
    return {name: value for name, value in fields.items() if name != "vcov"}


def _with_tuned_vcov(fields: Fields) -> Fields:
    """A guarded fit kept only the tuned fit's deletions, which give its CR3."""
    if fields["tuned_beta"] is None:
        return fields | {"tuned_vcov": None}
    changes = np.asarray(fields["tuned_leave_one_out"]) - np.asarray(fields["tuned_beta"])
    return fields | {"tuned_vcov": changes.T @ changes}


MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {1: _from_1, 2: _from_2}
