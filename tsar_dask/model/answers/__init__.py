"""What is made of a forecast: tables, totals, paths and explanations."""
