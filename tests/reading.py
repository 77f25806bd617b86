"""Reading formulas and frames as `sj.fit` does, without the cost of compiling a fit."""

import numpy as np
import pandas as pd

from sandjax.frontend.formulas.design import Draft
from sandjax.frontend.formulas.syntax import parse_terms
from sandjax.frontend.frames.table import Table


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
