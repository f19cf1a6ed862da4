"""From a request to means and quantiles: the Gaussian process, the combination, and steps beyond the horizon."""
