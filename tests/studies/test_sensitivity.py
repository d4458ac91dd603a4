import math

import mpmath
import polars as pl
import pytest
from hypothesis import given, settings

import orbitq
from orbitq.studies.sensitivity import derivatives
from stations import stations


def central(model, name, value, relative=3e-4):
    """Fourth-order central differences of whole solves."""
    step = relative * value
    results = {
        k: orbitq.solve(model.set(**{name: value + k * step}), tolerance=1e-10) for k in (-2, -1, 1, 2)
    }
    return {
        measure: (
            8 * (results[1][measure] - results[-1][measure]) - results[2][measure] + results[-2][measure]
        )
        / (12 * step)
        for measure in results[1].measures
    }


@pytest.fixture
def no_more_solves(monkeypatch):
    monkeypatch.delattr(derivatives, "solution_slopes")


def birth_death(up, down, top="inf", measures=None, **parameters):
    return orbitq.Chain(
        parameters=parameters,
        state={"n": orbitq.Variable(max=top)},
        event=[
            orbitq.Event(when=f"n < {top}", rate=up, then={"n": "n + 1"}),
            orbitq.Event(when="n > 0", rate=down, then={"n": "n - 1"}),
        ],
        measures=measures or {},
    )


@settings(max_examples=12)
@given(stations(load=(0.2, 0.55)))
def test_random_stations_agree_with_central_differences(parametrized, station):
    model = parametrized(station)
    if not model.parameters:
        return
    found = orbitq.sensitivity(model)
    assert not found.skipped
    for name, value in [pair for pair in model.parameters.items() if pair[1]][::2][:2]:
        for measure, slope in central(model, name, value).items():
            scale = abs(found.measures[measure].value) / value
            assert found.derivatives[measure][name] == pytest.approx(slope, rel=1e-6, abs=1e-7 * scale)


def test_closed_forms_of_one_server(mm1, run, tmp_path, no_more_solves):
    measures = '[measures]\nspread = "var(in_system)"\ntail = "prob(in_system >= 200)"\n'
    measures += 'cost = "3 * service + sqrt(mean(in_system / service))"\nworst = "quantile(queue, 0.9)"'
    (tmp_path / "m.toml").write_text(mm1.to_toml() + measures)
    found = run("sensitivity", tmp_path / "m.toml", "--json").json
    formulas = {
        "mean_in_system": lambda a, s: a / (s - a),
        "mean_wait": lambda a, s: a / s / (s - a),
        "spread": lambda a, s: a * s / (s - a) ** 2,
        "tail": lambda a, s: (a / s) ** 200,
        "cost": lambda a, s: 3 * s + mpmath.sqrt(a / s / (s - a)),
    }
    for measure, formula in formulas.items():
        for name, value, orders in (("arrival", 1, (1, 0)), ("service", 2, (0, 1))):
            slope = float(mpmath.diff(formula, (1, 2), orders))
            assert (
                abs(found["derivatives"][measure][name] - slope)
                <= found["errors"][measure][name]
                < 1e-6 * abs(slope)
            )
            assert found["elasticities"][measure][name] == pytest.approx(slope * value / float(formula(1, 2)))
    assert found["elasticities"]["mean_orbit"]["arrival"] is None
    assert set(found["skipped"]) == {"servers", "worst"}


def test_the_empty_state_may_be_impossibly_rare(no_more_solves):
    found = orbitq.sensitivity(birth_death("a", "n * b", a=5000.0, b=2.0))
    assert found.derivatives["mean_n"] == pytest.approx({"a": 0.5, "b": -1250}, 1e-8)


def test_two_modes_that_rarely_meet():
    # The mean of a symmetric double well has the derivative var(n) in a tilt.
    model = birth_death(
        "tilt * (3 if n >= 60 else 1)", "3 if n <= 60 else 1", 120, {"spread": "var(n)"}, tilt=1.0
    )
    found = orbitq.sensitivity(model)
    assert found.derivatives["mean_n"]["tilt"] == pytest.approx(found.measures["spread"].value, 1e-6)


def test_a_load_beyond_any_cutoff(mm1):
    with orbitq.Limits(states=20_000):
        found = orbitq.sensitivity(mm1.set(arrival=1.9998), parameters=["arrival"])
    assert found.derivatives["mean_in_system"]["arrival"] == pytest.approx(2 / 0.0002**2, 1e-6)


@pytest.mark.parametrize("solver", ["nested dissection", "Krylov iteration"])
def test_wide_chains(solver, monkeypatch, no_more_solves):
    from orbitq.markov import stationary

    plans = stationary._wide_plans
    monkeypatch.setattr(stationary, "level_choices", lambda *_: [])
    monkeypatch.setattr(
        stationary, "_wide_plans", lambda *given: [plans(*given)[solver.startswith("nested")]]
    )
    events = [
        orbitq.Event(when=guard, rate=rate, then={x: f"{x} + {step}"})
        for x, up in (("x", "a"), ("y", "2 * a"))
        for guard, rate, step in ((f"{x} < 25", up, 1), (f"{x} > 0", x, -1))
    ]
    state = dict.fromkeys("xy", orbitq.Variable(max=25))
    model = orbitq.Chain(parameters={"a": 1.5}, state=state, event=events, measures={"both": "mean(x * y)"})
    assert orbitq.solve(model).diagnostics["solver"] == solver
    assert orbitq.sensitivity(model).derivatives["both"]["a"] == pytest.approx(6, 1e-7)


def test_lists_and_matrices(no_more_solves):
    model = orbitq.load("feedback")
    found = orbitq.sensitivity(model)  # more parameters than statistics: a solve for each statistic
    few = orbitq.sensitivity(model, parameters=["arrival[1]"])
    assert found.derivatives["mean_slow"]["arrival[1]"] == pytest.approx(
        few.derivatives["mean_slow"]["arrival[1]"]
    )
    # Speeding up everything changes no mean, and scales every rate.
    for measure, degree in (("mean_fast", 0), ("mean_slow", 0), ("diverted_rate", 1)):
        rates = [size for name, size in found.elasticities[measure].items() if "[" in name or "rate" in name]
        assert sum(rates) == pytest.approx(degree, abs=1e-8)
    assert set(found.skipped) == {"threshold", "fast_places", "slow_places"}


def test_dependent_parameters_follow():
    model = orbitq.load("hysteresis")
    found = orbitq.sensitivity(model).derivatives["mean_wait"]
    for name, value in (("first_rate", 0.5), ("second_rate", 4)):
        assert found[name] == pytest.approx(central(model, name, value)["mean_wait"], 1e-6)


def test_entries_that_must_keep_a_sum():
    model = orbitq.Station(
        parameters={"sizes": [0.5, 0.5, 0], "moves": [[-1, 1], [3, -3]]},
        arrivals=[orbitq.Arrivals(rates=[1, 5], generator="moves", batch="sizes")],
        servers=orbitq.Servers(count=4, service=orbitq.Exponential(rate=2)),
        queue=orbitq.Queue(),
    )
    found = orbitq.sensitivity(model)
    slopes = {"sizes[0]": -1, "sizes[1]": 1, "moves[0][1]": 1.5 * 0.75, "moves[1][0]": -1.5 * 0.25}
    assert found.derivatives["throughput"] == pytest.approx(slopes)
    assert set(found.skipped) == {"sizes[2]", "moves[0][0]", "moves[1][1]"}
    assert "rescaled" in found.warnings[0]
    assert orbitq.sensitivity(model, parameters=["sizes[2]"]).derivatives["throughput"][
        "sizes[2]"
    ] == pytest.approx(3)


@pytest.mark.parametrize("again", [0, 1e-7])
def test_at_and_near_the_end_of_a_range(mm1, again):
    text = mm1.to_toml().replace("[servers]", '[servers]\nfeedback = "again"')
    found = orbitq.sensitivity(orbitq.loads(text.replace("[parameters]", f"[parameters]\nagain = {again}")))
    assert found.derivatives["mean_in_system"]["again"] == pytest.approx(2, 1e-6)
    assert any("from above" in warning for warning in found.warnings) == (again == 0)


def test_corners_and_jumps_are_left_out():
    measures = {"over": "prob(n > level) + level", "twice": "2 * level"}
    model = birth_death("min(a, 0.5) + (b - 1) ** 2 * 0.1", 1, measures=measures, a=0.5, b=1.0, level=3)
    found = orbitq.sensitivity(model)
    assert set(found.skipped) == {"a", "over in level"}
    assert found.derivatives["twice"] == pytest.approx({"b": 0, "level": 2})
    near = orbitq.sensitivity(model.set(a=0.499999))
    assert near.derivatives["mean_n"]["a"] == pytest.approx(1 / 0.500001**2, 1e-6)


def test_timed_measures(mm1):
    measures = (
        '[measures]\nlevel = "wait_within(t)"\nlate = "wait_quantile(0.9)"\nfirst = "time_to(busy > 0)"'
    )
    found = orbitq.sensitivity(
        orbitq.loads(mm1.to_toml().replace("[parameters]", "[parameters]\nt = 1") + measures)
    )
    expected = {"t": 0.5 / math.e, "arrival": -1 / math.e, "service": 0.75 / math.e}
    assert found.derivatives["level"] == pytest.approx(expected, 1e-6)
    assert found.derivatives["late"]["arrival"] == pytest.approx(1 + math.log(5), 1e-6)
    assert found.derivatives["first"] == pytest.approx({"t": 0, "arrival": -1, "service": 0}, abs=1e-7)


def test_a_chain_of_one_state():
    model = birth_death("a", 1, 0, {"twice": "2 * a"}, a=1.0)
    assert orbitq.sensitivity(model).derivatives == {"mean_n": {"a": 0}, "twice": {"a": pytest.approx(2)}}


def test_the_command(run, tmp_path):
    shown = run("sensitivity", "call_center", "--plot", tmp_path / "bars.png")
    assert "Left out: crowd" in shown.out
    assert (tmp_path / "bars.png").stat().st_size > 5000
    assert run("sensitivity", "call_center", "--set", "speed=0.5").status == 3
    assert "Did you mean 'speed'" in run("sensitivity", "call_center", "--parameter", "sped").err
    assert orbitq.sensitivity("call_center", measures=["cost"]).to_frame()["parameter"].to_list() == ["speed"]


def test_the_rows_can_be_saved(tmp_path):
    found = orbitq.sensitivity("call_center", parameters=["speed"], measures=["mean_orbit"])
    found.save(tmp_path / "slopes.csv")
    [row] = pl.read_csv(tmp_path / "slopes.csv").to_dicts()
    assert (row["measure"], row["parameter"]) == ("mean_orbit", "speed")
    assert row["derivative"] == found.derivatives["mean_orbit"]["speed"]
