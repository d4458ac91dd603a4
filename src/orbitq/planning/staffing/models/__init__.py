"""Staffing with a model file: its summary as an exponential center, and the whole of it in simulation."""
