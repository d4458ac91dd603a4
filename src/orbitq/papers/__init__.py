"""The tables and figures of the five papers, computed again and set beside the published values."""
