"""Stations: their parts, and the Markov chain that those parts make together."""
