"""The calls of each interval, from a forecast as planners keep it, or from a log of calls."""
