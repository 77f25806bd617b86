"""The plots of a `Study` show its tables."""

import numpy as np
import pytest
from matplotlib import pyplot
from studies import toys

import sandjax as sj
from sandjax.errors import StudyError

TRUTH = {"ols": 1.0, "doubled": [1.0, 2.0]}


@pytest.fixture(autouse=True)
def closed():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_a_measure_is_drawn_with_two_standard_errors_and_a_panel_for_each_target():
    study = toys.run()
    figure, table = study.plot(TRUTH, "mse"), study.summary(TRUTH)
    assert [panel.get_title() for panel in figure.axes] == ["target=0", "target=1"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["ols", "doubled"]
    bars = [bar for panel in figure.axes for bar in panel.containers]
    ends = [bar.lines[2][0].get_segments()[0][:, 1] for bar in bars]
    np.testing.assert_allclose(np.mean(ends, axis=1), table.mse)
    np.testing.assert_allclose(np.ptp(ends, axis=1), 4 * table.mse_mcse)


@pytest.mark.slow
def test_gamma_is_drawn_about_its_median():
    study = sj.simulate(
        toys.generate, {"gee": sj.Estimator(method="gee", variance=None)}, 20, progress=False
    )
    (panel,) = study.plot_gamma().axes
    assert panel.get_title() == "rho"
    assert panel.lines[4].get_ydata()[0] == pytest.approx(study.to_frame(extras=True).rho.median())
    with pytest.raises(StudyError, match="No estimator has a coverage"):
        study.plot(1.0, "coverage")


def test_what_cannot_be_drawn_is_explained():
    with pytest.raises(StudyError, match="Did you mean 'coverage'"):
        toys.run().plot(TRUTH, "covrage")
    with pytest.raises(StudyError, match="needs a hypothesis"):
        toys.run().plot(TRUTH, "rejection")
    with pytest.raises(StudyError, match="No estimator has recorded"):
        sj.simulate(toys.generate, {"doubled": toys.doubled}, 4, progress=False).plot_gamma()
