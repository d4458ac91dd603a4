"""Passage times that are too long to wait for, by multilevel splitting."""
