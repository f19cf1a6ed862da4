"""How models of formats 1 and 2 forecast. This code is frozen: their weights bind to its every constant and order."""
