"""Simulating a station, customer by customer. It shares no transitions with the exact side."""
