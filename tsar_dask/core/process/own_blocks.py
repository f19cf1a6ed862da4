"""The block-diagonal part A = D + λI of a kernel, inverted on the available cells of a window.

Windows have L rows, of which only the first n hold observations. `series` picks the blocks that `cells` belong to.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tsar_dask.core.arrays import Array, Selection, as_slice, indices, spans
from tsar_dask.core.process.kernel import Kernel, toeplitz
from tsar_dask.core.process.toeplitz import toeplitz_inverses

# Bounds the (series, L, L) temporaries, and the inverses that are kept. So memory is linear in the window's length.
CELLS_AT_ONCE = 1 << 20
KEPT_CELLS = 1 << 25
LEAST_ROWS_IN_PLACE = 80  # from which copying a block for BLAS costs more than its product with one vector
LEAST_RECURSIVE_ROWS = 80  # from which a block's Toeplitz form is faster to use than LU and BLAS


class Downdate(NamedTuple):
    """What u gaps U take from the A⁻¹ of each of some series: A⁻¹ becomes A⁻¹ − rowsᵀ solved."""

    series: Array
    rows: Array  # (series, u, n): A⁻¹[U, :]
    solved: Array  # (series, u, n): A⁻¹[U, U]⁻¹ A⁻¹[U, :]


class OwnBlocks:
    """A block for each series."""

    def __init__(self, kernel: Kernel, regularization: float, available: Array) -> None:
        self.kernel, self.regularization, self.available = kernel, regularization, available
        self.rows = int(np.flatnonzero(available.any(axis=0)).max(initial=0)) + 1
        self._kept = self._keep()

    def batches(self, series: Selection) -> Iterator[tuple[slice, Array]]:
        """Cut some series into parts whose blocks can be expanded. Yield each one's place and its series."""
        series = indices(series, len(self.available))
        for part in spans(len(series), max(1, CELLS_AT_ONCE // self.kernel.length**2)):
            yield part, series[part]

    def inverses(self, series: Selection) -> Array:
        """Return A⁻¹, with zeros in the rows and columns of cells that are not available."""
        return (
            self._inverted(self.kernel.lags_of(series), self.available[series])
            if self._kept is None
            else self._kept[series]
        )

    def inverse_rows(self, series: Array, places: Array) -> Array:
        """Return the rows `places`, shaped (series, u), of each A⁻¹."""
        if self._kept is not None:
            return self._kept[series[:, None], places]
        parts = [np.take_along_axis(self.inverses(some), places[at, :, None], 1) for at, some in self.batches(series)]
        return np.concatenate(parts)

    def solve(self, cells: Array, series: Selection = slice(None)) -> Array:
        """Apply A⁻¹ to (series, n, windows)."""
        if self._kept is not None:
            # A run of series needs no copy of its inverses.
            return self._kept[as_slice(indices(series, len(self._kept)))] @ cells
        return np.concatenate([self.inverses(some) @ cells[part] for part, some in self.batches(series)])

    def apply(self, weights: Array, series: Selection = slice(None), past: int = 0) -> Array:
        """Apply the rows of D from `past` on to (series, n, windows)."""
        own = np.empty((len(weights), self.kernel.length - past, weights.shape[2]))
        for part, some in self.batches(series):
            blocks = self.kernel.own_blocks(some)[:, past:, : self.rows]
            if weights.shape[2] == 1 and self.rows >= LEAST_ROWS_IN_PLACE:
                own[part, :, 0] = np.vecdot(blocks, weights[part].mT)
            else:
                np.matmul(np.ascontiguousarray(blocks), weights[part], out=own[part])
        return own

    def project(self, cells: Array, series: Selection = slice(None)) -> Array:
        """Apply V to (series, n, windows)."""
        count, rows, windows = cells.shape
        projected = self.kernel.directions[series].T @ cells.reshape(count, rows * windows)
        return projected.reshape(-1, rows, windows).transpose(1, 0, 2).reshape(-1, windows)

    def solve_and_project(self, cells: Array, series: Selection = slice(None)) -> Array:
        """Apply V A⁻¹."""
        return self.project(self.solve(cells, series), series) if self.kernel.rank else np.zeros((0, cells.shape[2]))

    def extrapolate(self, cells: Array, past: int) -> Array:
        """Apply the rows of D A⁻¹ from `past` on."""
        return self.apply(self.solve(cells), past=past)

    def precision(self) -> Array:
        """Return G = V A⁻¹ Vᵀ."""
        size = max(1, 4 * CELLS_AT_ONCE // max(self.rows, self.kernel.rank) ** 2)
        batches = spans(len(self.available), size)
        return by_time(sum(kronecker_sum(self.inverses(part), pairs(self.kernel.directions[part])) for part in batches))

    def downdates(self, series: Array, gaps: Array) -> list[Downdate]:
        """Group `series` by their number of gaps, so that each group is one batched solve. Groups index `series`."""
        counts, groups = gaps.sum(axis=1), []
        for count in np.unique(counts[counts > 0]):
            members = np.flatnonzero(counts == count)
            places = np.nonzero(gaps[members])[1].reshape(len(members), count)
            rows = self.inverse_rows(series[members], places)
            if count == self.rows:  # a silent series loses all of its block
                groups.append(Downdate(members, rows, np.broadcast_to(np.eye(count), rows.shape)))
                continue
            corner = np.take_along_axis(rows, places[:, None, :], axis=2)
            groups.append(Downdate(members, rows, rows / corner if count == 1 else np.linalg.inv(corner) @ rows))
        return groups

    def _keep(self) -> Array | None:
        if len(self.available) * self.rows**2 > KEPT_CELLS:
            return None
        kept = np.empty((len(self.available), self.rows, self.rows))
        for part in spans(len(kept), max(1, 4 * CELLS_AT_ONCE // self.rows**2)):
            kept[part] = self._inverted(self.kernel.lags_of(part), self.available[part])
        return kept

    def _inverted(self, lags: Array, available: Array) -> Array:
        available, diagonal = available[:, : self.rows], np.arange(self.rows)
        if self.rows >= LEAST_RECURSIVE_ROWS and available.all():
            inverses = toeplitz_inverses(lags[:, : self.rows] + self.regularization * (diagonal == 0))
            if inverses is not None:
                return inverses
        both = available[:, :, None] & available[:, None, :]
        blocks = toeplitz(lags[:, : self.rows]) * both
        blocks[:, diagonal, diagonal] += np.where(available, self.regularization, 1.0)
        return np.linalg.inv(blocks) * both


class SharedBlocks(OwnBlocks):
    """A few shapes, each scaled for many series. λ is scaled with them, so that their inverses are shared too."""

    def _keep(self) -> None:
        assert self.kernel.shapes is not None
        self.shape_numbers, self.scales = self.kernel.shapes
        # Series of one shape share an inverse if they are available for as long. What is available has no holes.
        codes = self.shape_numbers * (self.kernel.length + 1) + self.available.sum(axis=1)
        _, examples, self.kinds = np.unique(codes, return_index=True, return_inverse=True)
        self.shape_of_kind = self.shape_numbers[examples]
        self.shared = self._inverted(self.kernel.own_lags[self.shape_of_kind], self.available[examples])

    def inverses(self, series: Selection) -> Array:
        return self.shared[self.kinds[series]] / self.scales[series, None, None]

    def inverse_rows(self, series: Array, places: Array) -> Array:
        return self.shared[self.kinds[series, None], places] / self.scales[series, None, None]

    def solve(self, cells: Array, series: Selection = slice(None)) -> Array:
        return _grouped_products(self.shared, self.kinds[series], cells) / self.scales[series, None, None]

    def apply(self, weights: Array, series: Selection = slice(None), past: int = 0) -> Array:
        blocks = toeplitz(self.kernel.own_lags)[:, past:, : self.rows]
        return _grouped_products(blocks, self.shape_numbers[series], weights * self.scales[series, None, None])

    def solve_and_project(self, cells: Array, series: Selection = slice(None)) -> Array:
        """Within a kind, projecting first leaves far less to solve."""
        kinds, (_, rows, windows) = self.kinds[series], cells.shape
        weighted = self.kernel.directions[series] / self.scales[series, None]
        total = np.zeros((self.kernel.rank, rows, windows))
        for kind, members in _groups(kinds) if self.kernel.rank else ():
            total += self.shared[kind] @ (weighted[members].T @ cells[members].reshape(len(members), -1)).reshape(
                total.shape
            )
        return total.transpose(1, 0, 2).reshape(-1, windows)

    def extrapolate(self, cells: Array, past: int) -> Array:
        blocks = toeplitz(self.kernel.own_lags[self.shape_of_kind])[:, past:, : self.rows]
        return _grouped_products(np.ascontiguousarray(blocks) @ self.shared, self.kinds, cells)

    def precision(self) -> Array:
        weighted = self.kernel.directions / np.sqrt(self.scales[:, None])
        members = (weighted[self.kinds == kind] for kind in range(len(self.shared)))
        return by_time(kronecker_sum(self.shared, np.stack([each.T @ each for each in members])))


def own_blocks_of(kernel: Kernel, regularization: float, available: Array) -> OwnBlocks:
    return (OwnBlocks if kernel.shapes is None else SharedBlocks)(kernel, regularization, available)


def pairs(directions: Array) -> Array:
    """Return each series' v vᵀ."""
    return directions[:, :, None] * directions[:, None, :]


def kronecker_sum(blocks: Array, outer: Array) -> Array:
    """Return Σ_i blocks[i] ⊗ outer[i], shaped (n, n, R, R)."""
    total = blocks.reshape(len(blocks), -1).T @ outer.reshape(len(outer), -1)
    return total.reshape(*blocks.shape[1:], *outer.shape[1:])


def by_time(total: Array | int) -> Array:
    """Order a `kronecker_sum` by time and then factor, on both sides."""
    rows, _, rank, _ = np.shape(total)
    return np.transpose(total, (0, 2, 1, 3)).reshape(rows * rank, rows * rank)


def _groups(kinds: Array) -> Iterator[tuple[int, Array]]:
    return ((kind, np.flatnonzero(kinds == kind)) for kind in np.flatnonzero(np.bincount(kinds)).tolist())


def _grouped_products(matrices: Array, kinds: Array, cells: Array) -> Array:
    products = np.empty((len(cells), matrices.shape[1], cells.shape[2]))
    for kind, members in _groups(kinds):
        matrix = np.ascontiguousarray(matrices[kind])
        products[members] = (
            (cells[members, :, 0] @ matrix.T)[..., None] if cells.shape[2] == 1 else matrix @ cells[members]
        )
    return products
