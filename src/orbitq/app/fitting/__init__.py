"""The views that fit a log and test the fit."""
