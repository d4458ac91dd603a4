"""Exact answers for any continuous-time Markov chain. Nothing here knows of stations."""
