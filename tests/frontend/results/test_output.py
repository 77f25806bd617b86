"""The summary, pickles, progress and plots."""

import ast
import math  # noqa: F401 (a formula uses it)
import pickle
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.figure
import matplotlib.text
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.results import plots
from sandjax.results.working import profile
from sandjax.runtime import threads as progress


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().subplots()


def test_summary(clean):
    text = clean.summary()
    lines = text.splitlines()
    cells = next(line for line in lines if line.startswith("g[T.b]")).split()
    assert_allclose([float(cell) for cell in cells[1:3]], clean.tidy().iloc[2, :2], rtol=1e-3)
    assert "132 rows in 24 clusters of 4 to 7" in text
    assert f"rho = {clean.dispersion['rho']:.4f}" in text
    assert max(map(len, lines)) <= 88
    assert repr(text) == str(text)


def test_the_target_stands_beside_the_unweighted_fit(clean, panel, design, dense):
    unweighted = dense(panel, design, 0.0)
    expected = [unweighted["beta"][1], np.sqrt(unweighted["vcov"][1, 1])]
    assert_allclose(clean.target[["unweighted_estimate", "unweighted_se"]].iloc[0], expected)
    shown = [clean.coef["x"], clean.se["x"], *expected]
    assert clean.summary().splitlines()[-1].split()[1:] == [f"{own:#.4g}" for own in shown]


def test_the_summary_notes_the_edge(run, panel):
    level = panel.groupby("id").y.transform("mean")
    fit = run(panel.assign(y=100 * level + panel.x + 1e-3 * panel.y))
    assert fit.status is sj.Status.EDGE
    assert "ended on the edge" in fit.summary()


def test_labels_stay_text(run, panel, ax):
    levels = {"a": "0", "b": "<script>alert(1)</script>", "c": "$\\oops$ \x1b[31m&"}
    fit = run(panel.assign(g=panel.g.map(levels), id="$\\x" + panel.id.astype(str) + "$"))
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(fit._repr_html_())
    assert tags == {"div", "p", "strong", "table", "thead", "tbody", "tr", "th", "td"}
    assert "g[T.<script>alert(1)</script>]" in text
    assert "\x1b" not in fit.summary()
    fit.plot_influence(ax).figure.draw_without_rendering()


@pytest.mark.slow
def test_pickle(panel):
    knot = 0.5  # noqa: F841
    options = {"cluster": "id", "time": "t", "covariance": "ar1", "variance": "CR3"}
    formula = "y ~ center(x) + I(np.maximum(x, knot) * math.pi) + I(g == 'b')"
    fit = sj.fit(formula, panel, target="center(x)", **options)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary()
    assert copy.covariance.dispersion() == fit.dispersion
    pd.testing.assert_frame_equal(copy.predict(panel[:5]), fit.predict(panel[:5]))
    pd.testing.assert_frame_equal(copy.influence(), fit.influence())


@pytest.mark.slow
def test_pickle_leaves_a_lambda_behind_and_says_so(panel):
    square = lambda x: x**2  # noqa: E731, F841
    options = {"cluster": "id", "time": "t", "covariance": "ar1", "variance": "CR3"}
    fit = sj.fit("y ~ square(x) + g", panel, target="square(x)", **options)
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.predict(), fit.predict(panel))
    with pytest.raises(sj.InputError, match="'square' in the formula"):
        copy.predict(panel)


def test_only_long_jackknives_show_progress(run, panel, capsys, monkeypatch):
    run(panel, variance="jackknife")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_PROGRESS_DELAY", 0)
    run(panel, variance="jackknife", progress=False)
    assert capsys.readouterr().err == ""
    run(panel, variance="jackknife")
    assert "jackknife" in capsys.readouterr().err


@pytest.mark.slow
def test_plot_loss(clean, panel, design, dense, ax):
    assert clean.plot_loss(ax, methods=["gee"]) is ax
    curve, *marks = ax.lines
    assert [mark.get_label() for mark in marks] == ["sandwich", "gee"]
    assert ax.get_xlabel() == "rho"
    assert_allclose(marks[0].get_xydata(), [[clean.dispersion["rho"], clean.loss]])
    for rho, loss in [*curve.get_xydata()[::20], *marks[1].get_xydata()]:
        assert loss == pytest.approx(dense(panel, design, rho)["vcov"][1, 1])
    with pytest.raises(sj.InputError, match="1 free parameter"):
        clean.plot_loss(ax, parameter=1)


def test_plot_coefficients(clean, ax):
    assert clean.plot_coefficients(ax, exponentiate=True) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "g[T.b]", "g[T.c]"]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, np.exp(clean.conf_int()[1:]))


def test_plot_influence(clean, ax):
    assert clean.plot_influence(ax, labelled=1) is ax
    table = clean.influence()
    assert_allclose(ax.collections[0].get_offsets(), table[["leverage", "variance_share"]])
    assert [text.get_text() for text in ax.texts] == [str(table.variance_share.idxmax())]


def test_plot_correlation(clean, panel, ax):
    assert clean.plot_correlation(ax) is ax
    lags, working = ax.lines[-1].get_data()
    assert_allclose(working, clean.dispersion["rho"] ** np.arange(1, 7))
    now = clean.residuals("pearson")
    for lag, empirical in ax.collections[0].get_offsets():
        pairs = pd.concat([now, now.groupby(panel.id).shift(int(lag))], axis=1).dropna().to_numpy()
        assert empirical == pytest.approx(
            pairs.prod(1).sum() / np.linalg.norm(pairs, axis=0).prod()
        )
    assert list(lags) == [1, 2, 3, 4, 5, 6]


def test_every_message_prints_under_cp1252(clean):
    assert clean.summary().encode("cp1252")
    for path in Path(sj.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        silent = [node.value for node in nodes if isinstance(node, ast.Expr)]
        calls = (node for node in nodes if isinstance(node, ast.Call))
        silent += [call.args[0] for call in calls if ast.unparse(call.func) == "re.compile"]
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in silent]
        assert all(text.encode("cp1252") for text in texts if isinstance(text, str) and text), path


def facts(fit):
    return " ".join(fit.summary().split())


def test_a_tuned_gamma_is_not_an_estimate(clean, logistic, panel):
    assert "not an estimate of the ICC" in facts(clean)
    assert "not an estimate" not in facts(logistic(panel))


@pytest.mark.slow
def test_an_estimated_gamma_has_no_such_caveat(run, panel):
    assert "not an estimate" not in facts(run(panel, method="gee"))


@pytest.mark.slow
def test_the_summary_names_the_settings(logistic, panel):
    data, family = panel.assign(w=1 + panel.t), sj.NegativeBinomial(0.5)
    text = facts(logistic(data, family=family, weights="1 / w", offset="log(w)"))
    assert "negative_binomial with alpha = 0.5 (given)" in text
    assert "Weights 1 / w Offset log(w)" in text
    text = facts(logistic(data, family=family, weights="w", offset=np.log(data.w)))
    assert "Weights w Offset unnamed values" in text
    assert "Weights" not in facts(logistic(data))


def test_the_summary_gives_the_interval_of_a_target_that_is_no_coefficient(run, panel):
    fit = run(panel, target="x + g[T.b]")
    for options in ({}, {"level": 0.8, "exponentiate": True}):
        line = next(s for s in fit.summary(**options).splitlines() if s.startswith("x + g[T.b]"))
        expected = fit.contrast("x + g[T.b]", **options)[["lower", "upper"]].iloc[0]
        assert_allclose([float(cell) for cell in line.split()[-2:]], expected, rtol=1e-3)


def test_no_figure_reads_a_name_as_mathtext(clean):
    bad = "_$\\oops$"
    curve = profile(clean._result, (), 0)
    curve = curve._replace(name=bad, choices={bad: curve.choices["sandwich"]})
    band, row = curve.band(0, 23, 0.95, False), clean.shift().iloc[0].rename(bad)
    lags = pd.DataFrame({"lag": [1], "pairs": [9], "empirical": [0.1], "working": [0.1]})
    for draw in (
        lambda ax: plots.loss(curve, ax),
        lambda ax: plots.shift(curve, band, row, ax, 0.95),
        lambda ax: plots.coefficients(clean.tidy()[:1].set_axis([bad]), ax, 0.95, False),
        lambda ax: plots.correlation(lags, bad, ax),
    ):
        figure = draw(matplotlib.figure.Figure().subplots()).figure
        figure.draw_without_rendering()
        assert any(bad in text.get_text() for text in figure.findobj(matplotlib.text.Text))
