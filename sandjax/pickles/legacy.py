"""Fits pickled by release 0.1, which name its private modules and classes.

Each name that has gone is given a stand-in, and the fit is rebuilt from their attributes.
"""

import ast
import dataclasses
import importlib
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import pandas as pd
from formulaic.utils.code import sanitize_variable_names

from ..frontend import Fit
from ..frontend.core_inputs import CoreInputs
from ..frontend.formulas.design import Design
from ..frontend.formulas.evaluation import Memory, calls_in
from ..frontend.formulas.syntax import Parsed, read_factor
from ..frontend.inputs.sample import Sample
from ..frontend.portable import Portable
from ..frontend.results.outcome import Outcome
from .plain import CLASSES


class _OldFit:
    def __setstate__(self, state: dict[str, Any]) -> None:
        problem = state["_problem"]
        inputs = CoreInputs(_sample(problem.sample), problem.dtype, problem.custom, problem.padding)
        names = ("model", "target", "estimate", "covariance", "inference", "notes")
        kept = {name: state[f"_{name}"] for name in names}
        kept["inference"] = dataclasses.replace(kept["inference"], cr3_baseline=True)
        fit = Fit(Outcome(inputs, dispersion=state["dispersion"], **kept))
        public = {name: value for name, value in state.items() if not name.startswith("_")}
        public.pop("target", None)  # which is made again, with its scale
        vars(self).update(vars(fit) | public)
        self.__class__ = Fit  # pyright: ignore[reportAttributeAccessIssue]


class _OldAdjustment:
    def __new__(cls, _: object, *fields: object) -> Any:
        return CLASSES["Satterthwaite"](*fields)


_STAND_INS = {
    "estimation.cr2": {"Adjustment": _OldAdjustment},
    "frontend.results.fit": {"Fit": _OldFit},
    "frontend.model": {"Model": CLASSES["Specification"]},
    "frontend.problem": {"Problem": SimpleNamespace},
    "frontend.inputs.terms": {"Terms": SimpleNamespace},
    "frontend.inputs.sources": {"Numeric": SimpleNamespace},
    "frontend.inputs.quantities": {"Linear": CLASSES["Affine"]},
    "frontend.portable": {
        "_import": lambda name, module: Portable(name, importlib.import_module(module))
    },
}
# Modules whose classes have moved, under the same names and with the same fields.
_MOVED = {
    "covariances": "ar1 arma combine exchangeable garch nested random_effects variance visits",
    "estimation": "objectives loss.objectives tuning.crossfit",
}


def install() -> None:
    """Let pickle find the old names."""
    moved = {f"{folder}.{name}": CLASSES for folder in _MOVED for name in _MOVED[folder].split()}
    for path, names in (moved | _STAND_INS).items():
        module = sys.modules.setdefault(f"sandjax.{path}", ModuleType(f"sandjax.{path}"))
        vars(module).update(names)


def _sample(old: Sample) -> Sample:
    fields = dict(vars(old))
    if (offset := fields["offset_source"]) is not None:
        named = None if offset.array is not None or offset.terms else offset.keys[0]
        fields["offset_source"] = _design(offset.terms) if offset.terms else named
    return Sample(design=_design(fields.pop("terms")), **fields)


def _design(terms: SimpleNamespace) -> Design:
    """From formulaic's record of what the formula learnt."""
    spec, levels, borrowed = (vars(terms)[name] for name in ("_spec", "_levels", "_borrowed"))
    kinds = {f.expr: f.eval_method.value for term in spec.formula for f in term.factors}
    texts = [text for text, kind in kinds.items() if kind != "literal"]
    places = {text: j for j, text in enumerate(texts)}
    factors = tuple(read_factor(text, kinds[text] == "lookup") for text in texts)
    products = tuple(
        tuple(places.get(f.expr, str(f.expr)) for f in t.factors) for t in spec.formula
    )
    design = Design(Parsed(terms.text, factors, products), terms.columns, borrowed)
    for name, own in levels.items():
        design.templates[name] = pd.Series(pd.Categorical([], own))
    for text, j in places.items():
        if kinds[text] == "python":
            design.memory[j] = _memory(text, spec.transform_state)
        if "categories" in (state := spec.encoder_state.get(text, (None, {}))[1]):
            design.levels[j] = pd.Index(state["categories"])
    members = {str(term): list(where) for term, where in spec.term_indices.items()}
    return dataclasses.replace(design, names=list(spec.column_names), members=members)


def _memory(text: str, learnt: dict[str, dict]) -> Memory:
    code = ast.parse(sanitize_variable_names(text, {}, {}), mode="eval").body
    keys = (ast.unparse(call).replace("\n", " ") for call in calls_in(code))
    return {place: learnt[key] for place, key in enumerate(keys) if key in learnt}
