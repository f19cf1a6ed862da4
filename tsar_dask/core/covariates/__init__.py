"""The effects of covariates."""
