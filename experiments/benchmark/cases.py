"""What is timed, beside which peers, against which target."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import data
import numpy as np

# The options that trust the mean model, as the peers do, and tune γ again in the jackknife.
PAPER = {"method": "sandwich", "df": "clusters"}


@dataclass(frozen=True)
class Case:
    """A piece of work. `target` is the least wanted ratio of a peer's time to ours.

    That peer is the fastest, unless `against` names one.

    `structure` is what the peers fit by GEE, or "arma" for nlme's likelihood. `options` go to
    `sj.fit`, or to the estimator if `design` names a study, whose time is per replicate.
    `outside` takes the covariance from a copy outside the package, to time beside the built-in.
    """

    frame: Callable
    formula: str
    target: float | None = None
    family: str = "gaussian"
    structure: str = "exchangeable"
    peers: tuple[str, ...] = ("statsmodels", "geepack")
    against: str | None = None
    options: dict = field(default_factory=dict)
    design: tuple | None = None
    pointwise: bool = False
    outside: bool = False
    repeats: int = 15


def _bangladesh(target, **arguments):
    formula = "y ~ livch + urban + age + age2"
    return Case(data.bangladesh, formula, target, "binomial", **arguments)


def _linear_study(target, variance, replicates=16_384):
    given = {"options": {"variance": variance}, "design": ("Linear", (100, 3.0), replicates)}
    return Case(
        data.linear_replicate, "y ~ 0 + x", target, against="statsmodels", repeats=5, **given
    )


def _growth(sizes, structure="exchangeable"):
    options = {"target": "x1"}
    return Case(
        lambda: data.panel(sizes, 5),
        data.panel_formula(5),
        structure=structure,
        peers=(),
        options=options,
        repeats=3,
    )


def _also_by_the_paper(name, case):
    paper = replace(case, target=None, options=case.options | PAPER)
    return {name: case, f"{name}, the paper's method": paper}


URBAN = {"target": "urban[T.Y]"} | PAPER
SPEED = {
    "linear study": _linear_study(150, "jackknife"),
    "linear study of 2,000": _linear_study(150, "jackknife", 2000),
    "linear study, no variance": _linear_study(900, None),
    "binomial study": Case(
        data.binomial_replicate,
        "y ~ 0 + x",
        75,
        "binomial",
        "ar1",
        options={"variance": None},
        design=("BinomialARMA", (100,), 1024),
        repeats=5,
    ),
    "Bangladesh": _bangladesh(None),
    "Bangladesh, CR3": _bangladesh(2, options=URBAN | {"variance": "CR3"}),
    "Bangladesh, jackknife": _bangladesh(5, options=URBAN, peers=("geepack-jackknife",), repeats=5),
    "Bangladesh, 241 targets": _bangladesh(
        1 / 10, options=PAPER | {"variance": "CR3"}, pointwise=True, repeats=5
    ),
    **_also_by_the_paper(
        "a million rows",
        Case(
            lambda: data.panel([10] * 100_000, 10),
            data.panel_formula(10),
            10,
            against="statsmodels",
            repeats=3,
        ),
    ),
    "a million rows, absorbed, AR(1)": Case(
        lambda: data.panel([10] * 100_000, 10),
        data.panel_formula(10),
        1 / 2,
        structure="ar1",
        peers=("pyfixest",),
        options={"target": "x1", "absorb": "1"},
        repeats=3,
    ),
    "ARMA(2, 2)": Case(
        data.long_series,
        "y ~ 0 + x",
        100,
        structure="arma",
        peers=("nlme",),
        options={"method": "eqml", "variance": "model"},
        repeats=5,
    ),
    "auto, 100 clusters of 20": Case(
        lambda: data.panel([20] * 100, 4),
        data.panel_formula(4),
        1 / 50,
        peers=("statsmodels",),
        options={"target": "x1", "covariance": "auto", "time": "time"},
        repeats=5,
    ),
    **_also_by_the_paper(
        "three random effects",
        Case(
            data.markets,
            data.panel_formula(19),
            1 / 3,
            against="geepack",
            options={"target": "x1", "random": "1 + x2 + I(x2**2)"},
            repeats=3,
        ),
    ),
    **_also_by_the_paper(
        "Nested, guImmun",
        Case(
            data.immunization,
            "y ~ kid2p + mom25p + rural + pcInd81",
            1 / 5,
            family="binomial",
            peers=("statsmodels",),
            options={"target": "rural[T.Y]", "nested": "mom"},
            repeats=2,
        ),
    ),
}

_SKEWED = np.ceil(np.random.default_rng(0).lognormal(1.2, 2.0, 12_000)).astype(int)
SKEWED = f"{_SKEWED.sum():,} rows in clusters of 1 to {_SKEWED.max():,}"
BALANCED = "50,000 clusters of 10"
GROWTH = {
    "5,000 clusters of 10": _growth([10] * 5000),
    BALANCED: _growth([10] * 50_000),
    "20 clusters of 1,500": _growth([1500] * 20),
    "20 clusters of 15,000": _growth([15_000] * 20),
    "20 clusters of 1,500, AR(1)": _growth([1500] * 20, "ar1"),
    "20 clusters of 15,000, AR(1)": _growth([15_000] * 20, "ar1"),
    "10,000 clusters of 3 and one of 5,000": _growth([3] * 10_000 + [5000]),
    SKEWED: _growth(_SKEWED),
}

_EFFECTS = _growth([10] * 500)
COPIED = {
    "own intercept, from the manual": _growth([10] * 20_000, "intercept"),
    "own Exchangeable": _growth([10] * 20_000),
    "own AR1": _growth([10] * 20_000, "ar1"),
    "own RandomEffects": replace(_EFFECTS, options=_EFFECTS.options | {"random": "1 + x2"}),
}
AUTO = "auto under jit, and with many columns"
NEURAL = "a neural variance"
EDITED = "an edited covariance"
# A family, a covariance, the size of a cluster, and the replicates.
MASKED = {
    "masked linear study": ("gaussian", "exchangeable", 4, 8192),
    "masked linear AR(1) study": ("gaussian", "ar1", 10, 2048),
    "masked binomial AR(1) study": ("binomial", "ar1", 20, 256),
}
EQUATIONS = ("a nonlinear mean", "one instrument", "two instruments")
EQUATION_CLUSTERS = (100, 2000, 20_000)
CASES = SPEED | GROWTH
CASES["binomial study, jackknife"] = replace(
    SPEED["binomial study"], options={}, peers=(), repeats=2
)
CASES |= {name: replace(case, outside=True, repeats=9) for name, case in COPIED.items()}
