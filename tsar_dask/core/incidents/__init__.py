"""Finding what went wrong with a series, by its own record and by what the others imply."""
