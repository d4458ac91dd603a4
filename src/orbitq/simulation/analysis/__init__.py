"""Output analysis: how long to run, and the confidence intervals that the runs give."""
