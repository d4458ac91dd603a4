"""The inverse Erlang functions, against published tables and the formulas that they invert."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orbitq import InputError, formulas


@pytest.mark.parametrize(("lines", "blocking", "load"), [(1, 0.5, 1), (10, 0.01, 4.461), (100, 0.02, 87.97)])
def test_erlang_b_tables(lines, blocking, load):
    assert formulas.erlang_b_load(lines, blocking) == pytest.approx(load, rel=1e-4)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 5000), st.floats(1e-9, 0.9))
def test_the_load_and_the_lines_invert_each_other(lines, blocking):
    load = formulas.erlang_b_load(lines, blocking)
    assert formulas.erlang_b(lines, load) == pytest.approx(blocking, rel=1e-9)
    assert formulas.erlang_b_servers(load, blocking) == lines
    assert formulas.erlang_b_servers(load * (1 + 1e-6), blocking) == lines + 1


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.floats(2, 3000), st.floats(0.05, 5), st.floats(0.001, 0.2))
def test_the_servers_are_the_fewest(load, abandon_rate, lost):
    rates = {"arrival_rate": load, "service_rate": 1, "abandon_rate": abandon_rate}
    servers = formulas.erlang_a_servers(**rates, abandon_probability=lost)
    more, fewer = (formulas.erlang_a(count, **rates).abandon_probability for count in (servers, servers - 1))
    assert more <= lost < fewer


def test_every_goal_must_hold():
    rates = {"arrival_rate": 1 / 18, "service_rate": 1 / 180}
    assert formulas.erlang_c_servers(**rates, speed_of_answer=20) == 13  # which give 17.1 s
    assert formulas.erlang_c_servers(**rates, speed_of_answer=20, answer=0.8, within=20) == 14
    with pytest.raises(InputError, match="no goal"):
        formulas.erlang_c_servers(**rates)
