"""The commands that solve many times over."""
