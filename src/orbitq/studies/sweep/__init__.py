"""`sweep`: the measures over a grid of parameters."""
