"""Seasonal baselines, and the screening that comes before them."""
