"""The world after a model is published: whether the feed still fits it, and how its forecasts really did."""
