"""The simulator's own account of each part: how it is encoded, and what its events do."""
