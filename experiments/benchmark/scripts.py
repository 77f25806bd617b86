"""What a user's script does in a new process. The whole process is timed, imports and all.

python scripts.py PACKAGE NAME
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

DATA = Path(__file__).parents[2] / "sandjax/datasets/contraception.csv"
# Models of 2 to 9 coefficients for the Bangladesh survey. The last of eight is on a subset.
MODELS = {
    "one": ["urban + livch + age + I(age**2)"],
    "eight": [
        "urban",
        "urban + age",
        "urban + age + I(age**2)",
        "urban + livch",
        "urban + livch + age",
        "urban + livch + age + I(age**2)",
        "urban * (age + I(age**2)) + livch",
        "urban + livch + age",
    ],
    "others": [
        "urban * age",
        "urban + I(age > 0)",
        "urban * livch",
        "urban * livch + age",
        "urban + age + I(age**2) + I(age**3)",
        "urban * age + livch",
        "I(livch == '0')",
        "urban + livch + age + I(age**2)",
    ],
}


def sandjax(formula, data):
    import sandjax as sj

    return sj.fit(formula, data, cluster="district", family="binomial")


def statsmodels(formula, data):
    import statsmodels.api as sm

    options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    return sm.GEE.from_formula(formula, "district", data, **options).fit()


if __name__ == "__main__":
    package, name = sys.argv[1:]
    fit, data = {"sandjax": sandjax, "statsmodels": statsmodels}[package], pd.read_csv(DATA)
    warnings.simplefilter("ignore")
    for position, terms in enumerate(MODELS[name]):
        print(fit(f"use ~ {terms}", data[data.age < 5] if position == 7 else data).summary())
