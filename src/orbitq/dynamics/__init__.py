"""Time: how a law unfolds, how long customers wait, and how long it takes for a condition to hold."""
