"""Predictive distributions, of single series and jointly."""
