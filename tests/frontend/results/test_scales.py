"""A table's scale travels with it, into plots and through pooling."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import sandjax as sj

ENDS = ["estimate", "lower", "upper"]
NEW = {"x": [0.0, 1.0, np.nan], "g": ["a", "b", "c"]}


def imputed(panel):
    return [panel.assign(x=panel.x.mask(panel.index % 9 == 0, m / 2)) for m in range(3)]


def test_a_rounded_ratio_is_still_a_ratio(logistic, panel):
    fits = [logistic(own) for own in imputed(panel)]

    def ratios(fit):
        return fit.marginal_means("g", reference="b", exponentiate=True)

    assert_allclose(sj.pool(fits, lambda fit: ratios(fit).round(4)), sj.pool(fits, ratios), 0.01)
    for table in (ratios(fits[0]).round(1), sj.pool(fits, ratios)):
        assert sj.plot_estimates(table, Figure().subplots()).lines[0].get_ydata()[0] == 1
    effects = fits[0].average_effect("g", kind="ratio", at={"x": [0, 1]})
    assert effects.attrs == {"scale": "log"} and fits[0].target.attrs == {"scale": "identity"}


def test_a_table_without_a_scale_is_drawn_without_a_null(clean):
    table = clean.marginal_means("g", reference="a")
    table.attrs = {}
    assert np.isnan(sj.plot_estimates(table, Figure().subplots()).lines[0].get_ydata()[0])


@pytest.mark.slow
@pytest.mark.parametrize(("link", "inverse"), [("logit", special.expit), ("probit", special.ndtr)])
def test_predictions_are_pooled_as_their_contrasts_are(logistic, panel, link, inverse):
    options = {"family": sj.Binomial(link), "variance": "CR3", "df": "satterthwaite"}
    fits = [logistic(own, **options) for own in imputed(panel)]
    pooled = sj.pool(fits, lambda fit: fit.predict(NEW, 0.8))
    linear = sj.pool(fits, lambda fit: fit.contrast([[1, 0, 0, 0], [1, 1, 1, 0]]))
    assert_allclose(pooled[ENDS][:2], inverse(linear[ENDS]), 1e-6)
    assert pooled.iloc[2].isna().all()


@pytest.mark.slow
def test_each_category_of_an_ordinal_response_is_pooled(logistic, panel):
    fit = logistic(panel.assign(b=np.digitize(panel.y, [1, 2])), family="ordinal", target="x")
    pooled = sj.pool([fit, fit], lambda fit: fit.predict(panel[:2]))
    assert_allclose(pooled[["estimate", "se"]], fit.predict(panel[:2]).stack()[["estimate", "se"]])


@pytest.mark.slow
def test_the_icc_is_pooled_within_its_range(run, panel):
    fits = [run(own) for own in imputed(panel)]
    each, pooled = pd.concat([fit.icc() for fit in fits]), sj.pool(fits, sj.Fit.icc, 1 - 1e-9)
    variance = (each.se**2).mean() + 4 / 3 * each.estimate.var()
    assert_allclose(pooled[["estimate", "se", "lower"]], [[each.estimate.mean(), variance**0.5, 0]])


@pytest.mark.parametrize(
    ("table", "name"),
    [
        (sj.Fit.influence, "leverage"),
        (sj.Fit.shift, "difference"),
        (sj.Fit.conf_int, "lower"),
        (lambda fit: fit.coef, "Series"),
        (lambda fit: fit.wald_test("x"), "WaldTest"),
        (lambda fit: pd.DataFrame(dict(fit.tidy())), "scale"),
    ],
)
def test_any_other_table_is_refused_by_name(clean, table, name):
    with pytest.raises(sj.InputError, match=name):
        sj.pool([clean, clean], table)


def test_a_level_with_an_underscore_stays_in_the_legend(run, panel):
    fit = run(panel.assign(g=panel.g.replace({"a": "_a", "b": "$b$"})))
    axes = sj.plot_estimates(
        fit.marginal_means("x", by="g", at={"x": [0, 1]}), Figure().subplots(), x="x"
    )
    assert [text.get_text() for text in axes.get_legend().texts] == ["$b$", "_a", "c"]
