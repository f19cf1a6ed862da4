"""Forecasts from many origins, and their errors."""
