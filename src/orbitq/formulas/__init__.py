"""Closed forms: the results of the five papers, Erlang's formulas and their inverses, and M/G/1 retrials."""

from orbitq.formulas.erlang import erlang_a, erlang_b, erlang_c
from orbitq.formulas.finite_orbit import variable_rate
from orbitq.formulas.inverse import erlang_a_servers, erlang_b_load, erlang_b_servers, erlang_c_servers
from orbitq.formulas.retrial import hyperexponential_retrial, mg1_retrial, negative_customers
from orbitq.formulas.rework import feedback
from orbitq.formulas.shedding import hysteresis, hysteresis_single

__all__ = [
    "erlang_a",
    "erlang_a_servers",
    "erlang_b",
    "erlang_b_load",
    "erlang_b_servers",
    "erlang_c",
    "erlang_c_servers",
    "feedback",
    "hyperexponential_retrial",
    "hysteresis",
    "hysteresis_single",
    "mg1_retrial",
    "negative_customers",
    "variable_rate",
]
