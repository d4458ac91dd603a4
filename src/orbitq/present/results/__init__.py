"""The table and the figure of each kind of result."""
