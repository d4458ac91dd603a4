"""The `orbitq` command. It parses flags and prints; it holds no mathematics."""
