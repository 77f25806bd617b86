"""Sandwich regression for clustered and longitudinal data, in JAX."""

from . import datasets
from . import pickles as pickles
from .algorithms.equation import Equation
from .algorithms.loss import Objective, WorkingFit
from .clusters import Cluster, Clusters, Stack
from .covariances import (
    AR1,
    ARMA,
    ARMAGARCH,
    GARCH,
    Auto,
    Axis,
    ContinuousAR1,
    Covariance,
    Exchangeable,
    Exponential,
    ExponentialDecay,
    Fault,
    Independence,
    Levels,
    LogLinearVariance,
    Matern,
    MultiplicativeEffect,
    Nested,
    NestedExchangeable,
    PowerVariance,
    Product,
    RandomEffects,
    Sum,
    Survey,
    Toeplitz,
    Unstructured,
    VarianceModel,
)
from .equations import GLM, Dropout, Instrumented, Nonlinear, Ordinal
from .errors import (
    ConvergenceWarning,
    DataWarning,
    FitError,
    InferenceWarning,
    InputError,
    SandjaxWarning,
)
from .estimates.estimate import Estimate
from .estimates.variances import Variance
from .estimators.checking import CovarianceReport, check_covariance
from .estimators.estimator import Estimator
from .estimators.functions import (
    ClusterTerms,
    Solution,
    cluster_terms,
    estimating_equation,
    jackknife,
    sandwich_loss,
    solve_beta,
    tune,
    working_fit,
    working_matrices,
)
from .estimators.selection import Selection, Selector
from .families import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    Link,
    NegativeBinomial,
    Poisson,
    Quasi,
    Tweedie,
)
from .fitting.fit import compare, fit
from .results.effects import AverageEffect
from .results.fit import Fit
from .results.means import MarginalMeans
from .results.plots import plot_estimates
from .results.pooling import pool
from .results.record import to_latex
from .runtime.disk import enable_compilation_cache
from .runtime.programs import clear_caches
from .sampling import draw
from .status import Status
from .studies import Study, load_study, on_host, simulate
from .tuning.objectives import Adaptive, Stabilized

__version__ = "0.2.0"

__all__ = [
    "AR1",
    "ARMA",
    "ARMAGARCH",
    "GARCH",
    "GLM",
    "Adaptive",
    "Auto",
    "AverageEffect",
    "Axis",
    "Binomial",
    "Cluster",
    "ClusterTerms",
    "Clusters",
    "ContinuousAR1",
    "ConvergenceWarning",
    "Covariance",
    "CovarianceReport",
    "DataWarning",
    "Dropout",
    "Equation",
    "Estimate",
    "Estimator",
    "Exchangeable",
    "Exponential",
    "ExponentialDecay",
    "Family",
    "Fault",
    "Fit",
    "FitError",
    "Gamma",
    "Gaussian",
    "Independence",
    "InferenceWarning",
    "InputError",
    "Instrumented",
    "InverseGaussian",
    "Levels",
    "Link",
    "LogLinearVariance",
    "MarginalMeans",
    "Matern",
    "MultiplicativeEffect",
    "NegativeBinomial",
    "Nested",
    "NestedExchangeable",
    "Nonlinear",
    "Objective",
    "Ordinal",
    "Poisson",
    "PowerVariance",
    "Product",
    "Quasi",
    "RandomEffects",
    "SandjaxWarning",
    "Selection",
    "Selector",
    "Solution",
    "Stabilized",
    "Stack",
    "Status",
    "Study",
    "Sum",
    "Survey",
    "Toeplitz",
    "Tweedie",
    "Unstructured",
    "Variance",
    "VarianceModel",
    "WorkingFit",
    "check_covariance",
    "clear_caches",
    "cluster_terms",
    "compare",
    "datasets",
    "draw",
    "enable_compilation_cache",
    "estimating_equation",
    "fit",
    "jackknife",
    "load_study",
    "on_host",
    "plot_estimates",
    "pool",
    "sandwich_loss",
    "simulate",
    "solve_beta",
    "to_latex",
    "tune",
    "working_fit",
    "working_matrices",
]
