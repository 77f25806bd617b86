"""Reading formulas and frames as `sj.fit` does, without the cost of compiling a fit."""

from typing import ClassVar

import numpy as np
import pandas as pd

import sandjax as sj
from sandjax.data.design import Draft
from sandjax.data.reading import Roles, read_data
from sandjax.data.syntax import parse_terms
from sandjax.data.table import Table


def read(formula, data, scope=None, family="gaussian", needs=None, timings=(), **roles):
    """The data that a fit would use, if its covariance had these features and rule for times."""

    class Reader(sj.Independence):
        features, time_rule = tuple(needs or ()), next(iter(timings), None)
        feature_kinds: ClassVar = needs or {}

    estimator = sj.Estimator(
        family, Reader() if needs or timings else "exchangeable", variance="CR3"
    )
    roles, scope = Roles(**{"cluster": "id"} | roles), {"pd": pd} | (scope or {})
    return read_data(formula, data, roles, [estimator], scope, np.dtype(float))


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
