"""Simulating a chain, event by event."""
