"""The expression language: its syntax, its meaning, and formulas compiled for kernels."""
