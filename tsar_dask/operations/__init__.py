"""Whole jobs around a model: ingest, backtests, imputation, the registry, retraining and the report."""
