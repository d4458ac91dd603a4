import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import orbitq
from orbitq.methods import METHODS
from orbitq.present.canvas import figure_bytes
from orbitq.present.results.distributions import distinct_variables, window


def result(title="", minimums=None, **laws):
    laws = {name: np.array(law, dtype=float) for name, law in laws.items()}
    return orbitq.Result(
        title=title, method="exact", parameters={}, measures={}, distributions=laws, minimums=minimums or {}
    )


def bump(center, width, size):
    law = np.exp(-0.5 * ((np.arange(size) - center) / width) ** 2)
    return law / law.sum()


def outline(axes):
    return axes.collections[0].get_paths()[0]


def test_bars_stand_at_the_variable_s_own_values():
    [axes] = result(n=[0.2, 0.5, 0.3], minimums={"n": -7}).plot().axes
    for value, height in {-7: 0.2, -6: 0.5, -5: 0.3}.items():
        assert outline(axes).contains_point((value, height - 0.01))
        assert not outline(axes).contains_point((value, height + 0.01))
    assert axes.lines[0].get_xdata()[0] == pytest.approx(-5.9)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("n", "probability")


def test_one_state_or_no_distribution_still_draws():
    [axes] = result(n=[1.0]).plot().axes
    assert list(axes.get_xticks()) == [0]
    assert figure_bytes(result().plot(), "png", 30).startswith(b"\x89PNG")


def test_two_million_values_make_a_small_file_that_keeps_a_spike():
    law = 0.9 * bump(1e6, 2e5, 2_000_000)
    law[777_777] += 0.1
    figure = result(n=law).plot()
    assert outline(figure.axes[0]).vertices[:, 1].max() == law.max()
    assert len(figure_bytes(figure, "svg")) < 200_000


@pytest.mark.parametrize("weight", [0.5, 1e-2, 1e-8, 1 - 1e-8])
def test_both_of_two_separate_modes_can_be_seen(weight):
    law = (1 - weight) * bump(3, 2, 5000) + weight * bump(3000, 200, 5000)
    [axes] = result(n=law).plot().axes
    for mode in (3, 3000):
        across, up = (axes.transData + axes.transAxes.inverted()).transform((mode, law[mode]))
        assert 0 < across < 1
        assert 0.05 < up < 1


def test_a_rare_mode_is_not_cut_off_halfway():
    low, high, _ = window(0.998 * bump(0, 0.3, 100) + 0.002 * bump(30, 5, 100))
    assert low == 0
    assert high >= 45


@given(
    st.lists(st.sampled_from([0, 1e-300, 1e-9, 0.01, 1]) | st.floats(0, 1), min_size=1, max_size=200),
    st.booleans(),
)
def test_the_window_holds_nearly_all_of_any_law(weights, noisy):
    law = np.array([*weights, 1e-3]) / (sum(weights) + 1e-3)
    low, high, foot = window(law, noisy)
    assert 0 <= low <= high < len(law)
    assert law[low : high + 1].sum() >= 0.998 - 1e-12
    assert foot is None or 0 < foot < law.max()


def test_constant_and_repeated_variables_get_no_panel():
    assert distinct_variables(orbitq.solve("call_center")) == {
        "busy": ["in_station"],
        "orbit": [],
        "in_system": [],
    }
    assert list(distinct_variables(result(a=[0.5, 0.5], b=[0.5, 0.5], minimums={"b": 1}))) == ["a", "b"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_draws_labeled_axes(method):
    figure = orbitq.solve("feedback" if "merging" in method else "call_center", method=method).plot()
    assert len(figure.axes) == 3
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)


def test_a_title_stays_as_typed():
    title = r"From $5 to $\frac 6 <b>&</b>"
    figure = result(f"{title}\x01", n=[0.5, 0.5]).plot()
    assert figure.get_suptitle() == title
    assert ElementTree.fromstring(figure_bytes(figure, "svg")).tag.endswith("svg")


def test_a_figure_shows_in_a_notebook_and_can_be_pickled():
    assert result(n=[0.5, 0.5]).plot()._repr_png_().startswith(b"\x89PNG")
    assert len(pickle.loads(pickle.dumps(result(n=[0.5, 0.5]).plot())).axes) == 1


@pytest.mark.parametrize(("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_the_command_writes_each_format(run, tmp_path, ending, start):
    assert run("solve", "erlang_b", "--plot", tmp_path / f"law.{ending}").status == 0
    assert (tmp_path / f"law.{ending}").read_bytes().startswith(start)
