"""Demand: histories, the forecaster, and the forecast that a Problem holds."""
