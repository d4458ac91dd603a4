"""Policies: a table of decisions by state, its file, its words, and the model that follows it."""
