"""Exploring the states of a process, and its generator."""
