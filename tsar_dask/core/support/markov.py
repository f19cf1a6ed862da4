"""A hidden Markov chain of two states, closed and open, for many lines at once."""

import numpy as np

from tsar_dask.core.arrays import Array


def forward_backward(ratios: Array, start: Array, closing: Array, opening: Array) -> tuple[Array, Array]:
    """Return the chance of being closed at each step: from the steps before it, and from all.

    `ratios` are the likelihoods of closed over open, with steps on the first axis. `closing` and `opening` are the
    chances of a change into each step.
    """
    stays_open, stays_closed = (np.broadcast_to(1 - each, ratios.shape) for each in (closing, opening))
    closing, opening = (np.broadcast_to(each, ratios.shape) for each in (closing, opening))
    before, after = np.empty(ratios.shape), np.ones(ratios.shape)
    before[0] = start / (1 - start)
    for step in range(1, len(ratios)):
        odds = before[step - 1] * ratios[step - 1]
        before[step] = (odds * stays_closed[step] + closing[step]) / (odds * opening[step] + stays_open[step])
    for step in range(len(ratios) - 1, 0, -1):
        odds = after[step] * ratios[step]
        after[step - 1] = (odds * stays_closed[step] + opening[step]) / (odds * closing[step] + stays_open[step])
    after *= before * ratios
    return before / (1 + before), after / (1 + after)
