"""Reading formulas and frames as `sj.fit` does, without the cost of compiling a fit."""

import numpy as np
import pandas as pd

import sandjax as sj
from sandjax.frontend.formulas.design import Draft
from sandjax.frontend.formulas.syntax import parse_terms
from sandjax.frontend.frames.table import Table
from sandjax.frontend.inputs.reading import Request, read_sample


def read(formula, data, scope=None, **changes):
    """The sample that a fit would use."""
    usual = dict.fromkeys(("time", "weights", "offset", "absorb"))
    usual |= {"cluster": "id", "family": sj.Gaussian(), "needs": {}, "timings": frozenset()}
    request = Request(formula, refits=lambda _: False, **usual | changes)
    return read_sample(data, request, {"pd": pd} | (scope or {}))


def design_of(terms, data, **scope):
    """The rows kept, the design, and its matrix."""
    draft = Draft(parse_terms(terms), Table(data), {"pd": pd} | scope)
    masks = [*draft.missing().values(), *draft.undefined().values()]
    keep = ~np.logical_or.reduce([np.zeros(len(data), bool), *masks])
    draft.select(keep)
    width = draft.measure()
    design, matrix = draft.finish()
    assert width == matrix.shape[1]
    return keep, design, matrix
