import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import orbitq
from orbitq import progress
from orbitq.methods import METHODS
from orbitq.result import Joint
from orbitq.studies.compare.distances import cosine, kolmogorov


def test_the_distances():
    assert kolmogorov(np.array([0.5, 0.5]), np.array([0.25, 0.25, 0.25, 0.25])) == 0.5
    first = Joint(("n",), np.array([[0], [1]]), np.array([0.5, 0.5]))
    second = Joint(("n",), np.array([[2], [1]]), np.array([0.2, 0.8]))
    assert cosine(first, second) == pytest.approx(0.4 / np.sqrt(0.5 * 0.68))


def test_a_flattering_cosine_is_flagged(run):
    done = run("compare", "feedback", "--json")
    results = {result["method"]: result for result in done.json["results"]}
    assert (done.json["reference"], [*results]) == ("exact", ["exact", "merging", "projected-merging"])
    assert {*results, *done.json["skipped"]} == {*METHODS}
    merging = results["merging"]
    assert merging["distances"]["joint"]["cosine"] == pytest.approx(0.9945, abs=5e-5)
    assert merging["relative_errors"]["mean_fast"] == pytest.approx(0.2438 / 0.1815 - 1, abs=1e-3)
    assert "mean_fast" in merging["far_off"]
    assert "mean_fast" not in results["projected-merging"]["far_off"]
    assert "merging: The cosine of 0.9945 looks good, but mean_fast is 34% off" in done.err
    assert results["exact"]["distances"]["fast"] == {"kolmogorov": 0}
    assert all(result["seconds"] > 0 for result in results.values())


def test_the_orbit_methods_side_by_side():
    comparison = orbitq.compare(orbitq.load("negative_customers", saturation=0.9))
    assert comparison["diffusion"].kolmogorov["orbit"] == pytest.approx(0.0041, abs=1e-4)
    assert comparison["heavy-load"].kolmogorov["orbit"] == pytest.approx(0.118, abs=1e-3)
    assert comparison["diffusion"].far_off == []
    assert "Skipped merging, projected-merging: the model names no classes" in repr(comparison)
    with pytest.raises(KeyError, match="names no classes"):
        comparison["merging"]


def test_an_approximation_without_a_steady_state_is_skipped():
    comparison = orbitq.compare(orbitq.load("feedback", arrival=[80, 30, 5]), methods=["merging"])
    assert "although the system has one" in comparison.skipped["merging"]
    assert [entry.result.method for entry in comparison.results] == ["exact"]


def test_a_law_without_an_exact_solution_has_a_simulated_reference():
    model = orbitq.Station(
        arrivals=[{"rate": 0.5}],
        servers={"service": orbitq.Deterministic(value=1)},
        orbit={"retrial_rate": 1},
        measures={"prompt": "wait_within(1)"},
    )
    comparison = orbitq.compare(model, seed=1, precision=0.02)
    found = comparison.reference.measures["mean_orbit"]
    assert comparison.to_dict()["reference"] == "simulation"
    assert found.value == pytest.approx(0.75, abs=3 * found.error)
    assert {*comparison.skipped} == {*METHODS}


def test_a_model_too_large_to_solve_is_held_against_a_simulation():
    with orbitq.Limits(states=5000):
        comparison = orbitq.compare(orbitq.load("hyperexponential_retrial", retrial=0.01), seed=1)
    assert "states" in comparison.skipped["exact"]
    assert comparison["diffusion"].relative_errors["mean_orbit"] < 0.03
    assert comparison["diffusion"].kolmogorov["busy"] < 0.01
    assert comparison["diffusion"].cosine is None


def test_a_huge_orbit_is_simulated_from_near_its_mean():
    model = orbitq.load("hyperexponential_retrial", retrial=1e-4)
    with orbitq.Limits(states=100_000):
        comparison = orbitq.compare(model, methods=["diffusion"], budget=2e6, seed=1)
    assert comparison["diffusion"].relative_errors["mean_busy"] < 0.01


def test_a_simulation_that_has_not_settled_blames_no_method(monkeypatch):
    monkeypatch.setattr("orbitq.studies.compare.command._starting_state", lambda model: None)
    model = orbitq.load("hyperexponential_retrial", retrial=1e-4)
    with orbitq.Limits(states=100_000):
        comparison = orbitq.compare(model, methods=["diffusion"], budget=2e6, seed=1)
    assert comparison["diffusion"].relative_errors["mean_orbit"] > 0.5
    assert comparison["diffusion"].far_off == []
    assert comparison.reference.diagnostics["settled"] is False
    assert any("did not settle" in warning for warning in comparison.warnings)


@pytest.mark.parametrize("model", ["call_center", "feedback"])
def test_simulation_can_be_one_of_the_methods(model):
    entry = orbitq.compare(model, methods=["simulation"], seed=1, precision=0.05)["simulation"]
    assert entry.far_off == []
    assert max(entry.kolmogorov.values()) < 0.03


@pytest.fixture
def endless(monkeypatch):
    """Makes the methods in a set run forever, on a clock that stands still for all else."""
    methods, now = set(), [0.0]

    def forever():
        while True:
            now[0] += 0.5
            progress.report("Working")

    def solve(model, method="exact", **options):
        return forever() if method in methods else orbitq.solve(model, method=method, **options)

    def simulate(model, budget, real=orbitq.simulate, **options):
        if "simulation" in methods or ("long simulation" in methods and budget != 1e5):
            forever()
        return real(model, budget=1e5, **options)

    monkeypatch.setattr("orbitq.studies.compare.clock.time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr("orbitq.studies.compare.command.solve", solve)
    monkeypatch.setattr("orbitq.studies.compare.command._FIRST_EVENTS", 1e5)
    monkeypatch.setattr("orbitq.simulation.running.simulate", simulate)
    return SimpleNamespace(methods=methods, now=now)


@pytest.mark.parametrize("slow", [{"fluid"}, {"exact", "fluid"}, set(METHODS) - {"projected-merging"}])
def test_methods_that_take_too_long_are_left_out(endless, slow):
    endless.methods.update(slow)
    comparison = orbitq.compare("feedback", seed=1)
    assert endless.now[0] <= 60
    assert comparison.reference.method == ("simulation" if "exact" in slow else "exact")
    assert comparison["projected-merging"].kolmogorov["fast"] < 0.02
    assert all("--time-limit" in comparison.skipped[method] for method in slow)
    assert all(method in comparison.warnings[-1] for method in slow)


def test_a_simulation_that_takes_too_long_gives_way_to_a_shorter_one(endless):
    endless.methods.update({"exact", "long simulation"})
    comparison = orbitq.compare("feedback", methods=["merging"], precision=1e-4, seed=1, time_limit=10)
    assert endless.now[0] <= 10
    assert any("kept short" in warning for warning in comparison.warnings)
    endless.methods.add("simulation")
    with pytest.raises(orbitq.LimitError, match=r"no reference.*--time-limit"):
        orbitq.compare("feedback")


def test_two_orbits_side_by_side():
    comparison = orbitq.compare(Path(__file__).parents[1] / "data" / "chains" / "tandem_two_orbits.toml")
    assert [entry.result.method for entry in comparison.results] == ["exact", "fluid", "diffusion"]
    assert comparison["diffusion"].relative_errors["mean_o2"] < 0.02


def test_files_keep_users_text_as_text(run, tmp_path):
    model = orbitq.load("call_center").model_copy(update={"title": r"50% & \input{x} <b>$"})
    model.save(path := tmp_path / "model.toml")
    for name in ("t.csv", "t.tex", "t.json"):
        assert run("compare", str(path), "--method", "fluid", "--out", str(tmp_path / name)).status == 0
    table = pl.read_csv(tmp_path / "t.csv")
    assert table["method"].to_list() == ["exact", "fluid"]
    assert table["relative_error(mean_orbit)"][1] == pytest.approx(1 - table["mean_orbit"][1] / 6.240150129)
    assert (
        r"50\% \& \textbackslash{}input\{x\} \textless{}b\textgreater{}\$" in (tmp_path / "t.tex").read_text()
    )
    assert json.loads((tmp_path / "t.json").read_text())["format"] == 1
    comparison = orbitq.compare(model)
    assert "<b>" not in comparison._repr_html_()
    assert [len(axes.lines) for axes in comparison.plot(tmp_path / "figure.svg").axes] == [4, 4, 4]


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--method", "difusion"], 2, "Did you mean 'diffusion'"),
        (["--out", "table.doc"], 2, ".csv, .tex or .json"),
        (["--precision", "0"], 2, "precision"),
        (["--seed", "-1"], 2, "seed"),
        (["--budget", "3"], 2, "budget"),
        (["--time-limit", "0"], 2, "time limit"),
        (["--tolerance", "2"], 2, "tolerance"),
        (["--set", "speed=0.5"], 3, "no steady state"),
    ],
)
def test_refusals(run, flags, status, words):
    done = run("compare", "call_center", *flags)
    assert (done.status, done.out) == (status, "")
    assert words in done.err
