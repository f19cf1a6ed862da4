"""The combination's forecasts, compiled. The modules beside this package define them, and tests hold both together."""
