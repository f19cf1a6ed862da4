"""Whole jobs on stores: ingest, trim, imputation and lag correlations."""
