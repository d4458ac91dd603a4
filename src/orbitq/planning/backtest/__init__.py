"""Fitting one period of a log, and predicting another."""

from orbitq.planning.backtest.command import backtest as backtest
