"""`optimize`: the best values of some parameters."""
