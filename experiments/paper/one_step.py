"""GEE and EQML stopped after one step: γ is fitted to the residuals of the unweighted fit."""

import sandjax as sj
from sandjax.tuning.objectives import GEE


class OneStepGEE(GEE):
    beta = "unweighted"


class OneStepEQML(sj.Objective):
    beta = "unweighted"

    def value(self, fit: sj.WorkingFit):
        return fit.deviance
