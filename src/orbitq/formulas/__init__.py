"""Closed forms: the results of the five papers, Erlang's formulas and the M/G/1 retrial queue."""

from orbitq.formulas.erlang import erlang_a, erlang_b, erlang_c

__all__ = ["erlang_a", "erlang_b", "erlang_c"]
