"""Moving a distribution in time, by the finite state projection."""
