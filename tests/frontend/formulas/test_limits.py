"""A model that is too large is refused at once."""

import numpy as np
import pandas as pd
import pytest

import sandjax as sj
from sandjax.data.design import Draft
from sandjax.data.syntax import parse_terms

WIDE = "+".join(f"x{j}" for j in range(30))


@pytest.mark.parametrize(
    ("terms", "covariance"),
    [
        (f"({WIDE})**4", None),
        (f"({WIDE})**30", None),
        (WIDE.replace("+", "*"), None),
        (f"({WIDE}):({WIDE}):({WIDE}):({WIDE}):({WIDE})", None),
        ("+".join(f"I(x0 + {j})" for j in range(3000)), None),
        ("+".join(f"C(id % {900 + j})" for j in range(5)), None),
        (f"C(id % 100):({WIDE})", None),
        ("bs(x0, df=100000)", None),
        ("bs(x0, df=200):poly(x1, 20)", None),
        ("I(poly(x1, 2000))", None),
        ("pd.get_dummies(x0)", None),
        ("C(x0.round(4))", None),
        ("C(id % 400)", None),
        ("x0", sj.RandomEffects("C(id % 300)")),
        ("x0", sj.LogLinearVariance(f"({WIDE})**3")),
    ],
)
def test_a_wide_model_is_refused_before_its_columns_are_formed(terms, covariance, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40_000, 31)), columns=[*WIDE.split("+"), "y"])
    data["id"] = data.index // 10
    monkeypatch.delattr(Draft, "finish")
    with pytest.raises(sj.InputError, match="limit"):
        sj.fit(f"y ~ {terms}", data, cluster="id", covariance=covariance)


def test_a_high_power_of_few_terms_is_within_the_limits():
    assert len(parse_terms("(a + b + c + d + e + f + g + h + i)**9").terms) == 512
