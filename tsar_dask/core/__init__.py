"""The mathematics, on NumPy arrays. Panels are shaped (series, rows), with NaN for gaps."""
