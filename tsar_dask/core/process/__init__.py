"""The low-rank plus block-diagonal Gaussian process on the residuals."""
