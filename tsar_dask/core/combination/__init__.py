"""Forecast combination: the Gaussian process, weighed against simple forecasts."""
