"""The blend that models of format 2 have learned. It is frozen: their weights bind to its every constant."""
