"""Covering an infinite chain with finitely many cells, on which a drift is a set of linear forms."""
