"""The values that a series can take: when it is open, whether it counts, how high it goes, and when it lives."""
