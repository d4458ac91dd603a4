"""Cutting an infinite chain off, and the error that this leaves."""
