"""Exact answers: state spaces, stability, cut-offs and the solvers."""
