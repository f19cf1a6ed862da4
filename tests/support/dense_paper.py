"""The paper's equations written out densely, with nothing shared with the product. Arrays are (rows, series)."""

import itertools

import numpy as np

PERIODS = {"daily": 24, "weekly": 168, "annual": 8766}


def basis(t, counts):
    columns = [np.ones(len(t)), *([t] * counts["trend"])]
    for term, period in PERIODS.items():
        for k in range(1, counts[term] + 1):
            columns += [np.sin(2 * np.pi * t * k / period), np.cos(2 * np.pi * t * k / period)]
    return np.column_stack(columns)


def fit_baseline(x, counts):
    seen = np.flatnonzero(~np.isnan(x))
    design = basis(seen.astype(float), counts)
    penalty = np.sqrt(1e-8) * np.eye(design.shape[1])[1:]
    coefficients = np.linalg.lstsq(np.vstack([design, penalty]), np.r_[x[seen], np.zeros(len(penalty))])[0]
    return lambda t: basis(np.asarray(t, dtype=float), counts) @ coefficients


def correlation(z, i, j, lag):
    if lag < 0:
        return correlation(z, j, i, -lag)
    products = z[: len(z) - lag, i] * z[lag:, j]
    return 0.0 if np.isnan(products).all() else np.nanmean(products)


def full_kernel(z, length):
    def block(i, j):
        lags = {lag: correlation(z, i, j, lag) for lag in range(1 - length, length)}
        return np.array([[lags[column - row] for column in range(length)] for row in range(length)])

    return np.block([[block(i, j) for j in range(z.shape[1])] for i in range(z.shape[1])])


def shared_kernel(full, length, rank):
    directions = np.linalg.eigh(full[::length, ::length])[1][:, ::-1][:, :rank]
    project = np.kron(directions.T, np.eye(length))
    return project.T @ (project @ full @ project.T) @ project


def low_rank_kernel(full, length, rank):
    own = np.kron(np.eye(len(full) // length), np.ones((length, length))) > 0
    return np.where(own, full, shared_kernel(full, length, rank))


def schur(kernel, regularization, window):
    """Return the conditional mean and variance of a window of normalized residuals."""
    rho = window.T.ravel().copy()
    seen, unseen = ~np.isnan(rho), np.isnan(rho)
    system = kernel[np.ix_(seen, seen)] + regularization * np.eye(seen.sum())
    weights = np.linalg.solve(system, kernel[np.ix_(seen, unseen)]).T
    variance = np.zeros(len(rho))
    variance[unseen] = np.diag(kernel[np.ix_(unseen, unseen)] - weights @ kernel[np.ix_(seen, unseen)])
    rho[unseen] = weights @ rho[seen]
    return rho.reshape(window.T.shape).T, variance.reshape(window.T.shape).T


class DenseModel:
    def __init__(self, x, past, future, counts):
        self.past, self.future = past, future
        counts = counts if isinstance(counts, list) else [counts] * x.shape[1]
        self.fits = [fit_baseline(column, each) for column, each in zip(x.T, counts, strict=True)]
        residuals = x - self.baseline(np.arange(len(x)))
        self.sigma = np.sqrt(np.nanmean(residuals**2, axis=0))
        self.z = residuals / self.sigma
        self.full = full_kernel(self.z, past + future)

    def baseline(self, t):
        return np.column_stack([fit(t) for fit in self.fits])

    def predict(self, window, t, rank, regularization):
        baseline = self.baseline(np.arange(t - self.past + 1, t + self.future + 1))
        kernel = low_rank_kernel(self.full, self.past + self.future, rank)
        return baseline + self.sigma * schur(kernel, regularization, (window - baseline) / self.sigma)[0]

    def held_out_error(self, x, split, rank, regularization):
        z = ((x - self.baseline(np.arange(len(x)))) / self.sigma)[split:]
        z = np.pad(z, ((self.past - 1, self.future), (0, 0)), constant_values=np.nan)
        kernel, errors = low_rank_kernel(self.full, self.past + self.future, rank), []
        for start in range(len(x) - split):
            window = z[start : start + self.past + self.future]
            shown = np.vstack([window[: self.past], np.full_like(window[self.past :], np.nan)])
            errors.append((schur(kernel, regularization, shown)[0] - window)[self.past :])
        return np.nanmean(np.square(errors))


def greedy(sizes, score, width=1):
    cursor, scores = (0,) * len(sizes), {}
    while True:
        grid = itertools.product(*map(range, sizes))
        near = [point for point in grid if np.abs(np.subtract(point, cursor)).sum() <= width]
        scores |= {point: score(point) for point in near if point not in scores}
        best = min(near, key=lambda point: (scores[point], sum(point), point))
        if best == cursor:
            return cursor
        cursor = best
