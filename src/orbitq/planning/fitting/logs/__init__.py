"""From the rows of a log to its calls or requests."""
