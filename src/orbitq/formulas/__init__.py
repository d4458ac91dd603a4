"""Closed forms: the results of the five papers, Erlang's formulas and the M/G/1 retrial queue."""

from orbitq.formulas.erlang import erlang_a, erlang_b, erlang_c
from orbitq.formulas.finite_orbit import variable_rate
from orbitq.formulas.retrial import hyperexponential_retrial, mg1_retrial, negative_customers
from orbitq.formulas.rework import feedback
from orbitq.formulas.shedding import hysteresis, hysteresis_single

__all__ = [
    "erlang_a",
    "erlang_b",
    "erlang_c",
    "feedback",
    "hyperexponential_retrial",
    "hysteresis",
    "hysteresis_single",
    "mg1_retrial",
    "negative_customers",
    "variable_rate",
]
