"""The fits of release 0.1, and those of formats 1 to 3, as format 4 has them.

This is loaded only when one is opened. It never changes, since what it reads does not.
"""

import ast
import contextlib
import functools
import importlib
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.code import sanitize_variable_names

from ..data.design import are_equal
from ..data.evaluation import calls_in
from ..data.scope import inputs_of
from ..data.syntax import read_factor
from ..errors import InputError, LeftBehind
from ..results.fit import Fit
from .state import BUILDERS, NAMED, Plain, assemble, from_plain, record

_DATA = """formula response event y x z transform codes labels time time_name weights offset
    features feature_labels index keep missing n_weightless inputs weights_name coefficients
    rotation categories folds"""
_ESTIMATE = """beta vcov target se df loss status variance scale model_vcov leverage leave_one_out
    loglik history baseline_beta baseline_vcov baseline_leave_one_out absorbed n_effective
    restrained nuisance influence guard_weight tuned_beta tuned_vcov tuned_leave_one_out
    leave_one_out_gamma"""
# The classes that formats 1 to 3 store with the fields that they still have.
_UNCHANGED = """Identification Affine Parsed Satterthwaite Blend Factors FactorCells FirstStage
    DropoutModel Absorption Averaged Average LeaveOneOut Track"""


class _Old:
    """An object of a class that has gone. A field that was added after it was stored is None."""

    def __init__(self, **fields: object) -> None:
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)

    def pick(self, names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names.split()}


class _Box:
    """Held a value unless that could not be pickled."""

    def __init__(self, name: str, *contents: object) -> None:
        self.name, self.contents = name, contents

    def open(self) -> Any:
        return self.contents[0] if self.contents else LeftBehind(self.name)


class _Adjustment:
    def __new__(cls, vcov: object, weights: object, spread: object, overlap: object) -> Any:
        return record({"weights": weights, "spread": spread, "overlap": overlap})


class _FirstFit:
    """That of release 0.1, which pickled its attributes."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        old: Any = _Old(**{name.lstrip("_"): value for name, value in state.items()})
        problem, sample = old.problem, old.problem.sample
        if (offset := sample.offset_source) is not None:
            named = None if offset.array is not None or offset.terms else offset.keys[0]
            sample.offset_source = _first_design(offset.terms) if offset.terms else named
        sample.design, sample.identification = (
            _first_design(sample.terms),
            _same(sample.identification),
        )
        old.inputs = _Old(
            sample=sample, dtype=problem.dtype, shows_x=problem.custom, padding=problem.padding
        )
        old.target = _same(state["_target"])
        fit = Fit(_result(old, version=0))
        public = {name: value for name, value in state.items() if not name.startswith("_")}
        public.pop("target", None)  # which is made again, with its scale
        vars(self).update(vars(fit) | public)
        self.__class__ = Fit  # pyright: ignore[reportAttributeAccessIssue]


def _of_some(*_: object) -> None:
    """With some places, this made a function of the coefficients that are shown."""


# What the former modules held.
NAMES = NAMED | {
    "Fit": _FirstFit,
    "Adjustment": _Adjustment,
    "Portable": _Box,
    "_of_some": _of_some,
}
NAMES |= dict.fromkeys(["Estimate", "Estimator", "Identification", "Inference", "Linear"], _Old)
NAMES |= dict.fromkeys(["Model", "Numeric", "Problem", "Sample", "Terms"], _Old)
NAMES |= {"_import": lambda name, module: _Box(name, importlib.import_module(module))}


def read(version: int, state: Plain) -> tuple[Any, dict[str, Any]]:
    """The result, and the attributes that a user had added."""

    def build(cls: Any, fields: dict[str, Any]) -> Any:
        if cls == "Adjustment":
            return _Adjustment(**fields)
        if cls in _UNCHANGED.split():
            return record(fields)
        # "Nonlinear" was a target in format 1, and is an equation since.
        has_gone = isinstance(cls, str) and (
            cls not in NAMED or ("function" in fields and "names" in fields)
        )
        return _Old(**fields) if has_gone else assemble(cls, fields)

    def factor(label: str, source: str, is_column: bool) -> Any:
        return record({"label": label, "source": source, "is_column": is_column})

    old, attributes = from_plain(
        state, BUILDERS | {"object": build, "factor": factor, "portable": _Box}
    )
    return _result(old, version), attributes


def _result(old: Any, version: int) -> Any:
    model, inputs = old.model, old.inputs or old.handover
    estimator, variance = model.estimator.open(), old.estimate.variance
    options = model.pick("method variance folds") | {
        "covariance": estimator,
        "guard": bool(model.guard),
    }
    if isinstance(estimator, _Old):
        local = estimator.search == "local"
        options |= estimator.pick("covariance steps optimizer max_steps tuner df")
        options |= {"method": vars(estimator)["_objective"] or "fixed"}
        options |= {
            "search": "local" if local else "global" if vars(estimator).get("_must_scan") else None
        }
    data = _data(inputs, model, estimator)
    had_cr3 = version < 2 or old.inference.cr3_baseline
    others = ("CR0", "CR2", "model") if had_cr3 else ("model",)
    fields = old.pick("dispersion notes target centred") | model.pick(
        "method covariance_name unguarded"
    )
    return record(
        fields
        | {
            "data": data,
            "options": options,
            "dropout": inputs.dropout or 0.0,
            "baseline_variance": "CR3" if variance in others else None,
            "estimate": _estimate(old),
            "curved": old.curved and _curved(old.curved.open(), old.target, len(data.transform)),
            "leave_one_out": old.leave_one_out or old.tracks,
        }
    )


def _estimate(old: Any) -> Any:
    fields = old.estimate.pick(_ESTIMATE) | {"covariance": old.covariance.open()}
    fields |= {
        "adjustment": old.inference.adjustment,
        "n_informative": old.inference.residual_df + 1,
    }
    if fields["tuned_beta"] is not None and fields["tuned_vcov"] is None:
        # The first guard kept only the tuned fit's deletions, which give its CR3.
        changes = np.asarray(fields["tuned_leave_one_out"]) - np.asarray(fields["tuned_beta"])
        fields["tuned_vcov"] = changes.T @ changes
    return record(fields)


def _curved(old: Any, tangent: Any, width: int) -> Any:
    if not isinstance(old, _Old | LeftBehind):
        return old
    function, shown = old.function if isinstance(old, _Old) else old, np.eye(width)
    if isinstance(function, functools.partial) and function.func is _of_some:
        function, shown = function.args[0], shown[function.args[1]]
    return record({"names": tangent.names, "function": function, "shown": shown})


def _data(inputs: Any, model: Any, estimator: Any) -> Any:
    old, family = inputs.sample, model.family.open()
    equation = vars(estimator).get("_equation") or estimator
    if model.equation_name is None:
        equation = family if isinstance(family, LeftBehind) else assemble("GLM", {"family": family})
    absorption, source = old.absorption, old.offset_source
    if absorption is not None:
        absorption = record(vars(absorption) | {"design": _design(absorption.design, {})})
    fields = old.pick(f"{_DATA} identification first_stage dropout factors")
    fields |= model.pick("family_name link_name equation_name") | inputs.pick(
        "dtype shows_x padding"
    )
    fields |= {"equation": equation, "family": family, "id_columns": old.id_columns or ()}
    fields["eventless"] = 0, 0
    fields |= {"design": _design(old.design, old.inputs or {}), "absorption": absorption}
    return record(
        fields | {"offset_source": _design(source, {}) if isinstance(source, _Old) else source}
    )


def _design(old: Any, columns: dict[str, pd.Series]) -> Any:
    """A few rows were kept to check new ones against. All the rows replace them, if they agree."""
    fields = old.pick("parsed sources templates memory levels names members")
    fields["borrowed"] = {name: box.open() for name, box in old.borrowed.items()}
    design = record(fields | {"omitted": old.omitted or (), "fitted": {}})
    for j, probe in (old.probes or {}).items():
        design.fitted[j] = probe.inputs, probe.values
        with contextlib.suppress(InputError, KeyError, StopIteration):
            inputs = {name: columns[name] for name in probe.inputs}
            values = design.compute(j, inputs, len(next(iter(inputs.values())))).data
            if are_equal(values.iloc[probe.rows], probe.values):
                design.fitted[j] = inputs, values
    # The first release kept none. Made-up rows, each computed alone, show a term that reads others.
    for j in old.memory if old.probes is None else ():
        levels = {name: a.cat.categories for name, a in old.templates.items()}
        names = inputs_of(old.parsed.factors[j], old.sources)
        inputs = {name: pd.Series(np.resize(levels.get(name, [1.0, 2.0]), 2)) for name in names}
        with contextlib.suppress(InputError):
            rows = (
                {name: a.iloc[[k]].reset_index(drop=True) for name, a in inputs.items()}
                for k in (0, 1)
            )
            design.fitted[j] = inputs, pd.concat([design.compute(j, row, 1).data for row in rows])
    return design


def _first_design(terms: Any) -> _Old:
    """From formulaic's record of what the formula learnt."""
    spec, known, borrowed = (vars(terms)[name] for name in ("_spec", "_levels", "_borrowed"))
    kinds = {f.expr: f.eval_method.value for term in spec.formula for f in term.factors}
    places = {text: j for j, text in enumerate(t for t, kind in kinds.items() if kind != "literal")}
    factors = tuple(read_factor(text, kinds[text] == "lookup") for text in places)
    products = tuple(
        tuple(places.get(f.expr, str(f.expr)) for f in t.factors) for t in spec.formula
    )
    states = {j: spec.encoder_state.get(text, (None, {}))[1] for text, j in places.items()}
    return _Old(
        parsed=record({"text": terms.text, "factors": factors, "terms": products}),
        sources=terms.columns,
        borrowed=borrowed,
        templates={name: pd.Series(pd.Categorical([], levels)) for name, levels in known.items()},
        memory={
            j: _memory(t, spec.transform_state) for t, j in places.items() if kinds[t] == "python"
        },
        levels={j: pd.Index(s["categories"]) for j, s in states.items() if "categories" in s},
        names=list(spec.column_names),
        members={str(term): list(where) for term, where in spec.term_indices.items()},
    )


def _memory(text: str, learnt: dict[str, dict]) -> dict[int, dict]:
    code = ast.parse(sanitize_variable_names(text, {}, {}), mode="eval").body
    keys = (ast.unparse(call).replace("\n", " ") for call in calls_in(code))
    return {place: learnt[key] for place, key in enumerate(keys) if key in learnt}


def _same(old: _Old) -> Any:
    return record(vars(old))
