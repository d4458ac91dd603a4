"""The commands that start from a log or a forecast."""
