"""Markov decision processes with the long-run average cost, on a finite space."""
