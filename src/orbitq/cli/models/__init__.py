"""The commands that solve, show or write one model."""
