"""Lining data up with a model: its series, covariates and plans, and the series that the fit never saw."""
