"""The parts of a station, one to a file: its keys, their checks, its variables and its transitions.

The simulator has its own file for each part, in `orbitq.simulation.station.parts`.
"""
