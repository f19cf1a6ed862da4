"""The times of a cycle at which a series is closed, and so reads 0.

A phase is usually closed if it has missed many sales and made next to none. The panel and the neighbouring phases are
the prior for that. From one cycle to the next it is a hidden Markov chain, so recent rows can open or close it.
"""

from dataclasses import dataclass, replace
from math import log
from typing import NamedTuple, Self

import numpy as np

from tsar_dask.core.arrays import Array, ratio
from tsar_dask.core.support.cycles import GAP, SALE, ZERO, Clock, Cycle, Folding, by_cycle
from tsar_dask.core.support.markov import forward_backward

RARE, USUAL = 0.002, 0.98  # the prior chances of being closed, for a phase that is usually open or closed
CHANGE = 0.02  # the chance that a cycle draws a phase's state anew, from that prior
SLIP = 0.002  # the chance of a sale while closed, beside that while open
REOPENING = 0.2  # the chance that a closed stretch of phases ends at the next
MOST_RATE = 0.982  # of sales while open: any shop may be shut for a day
DENSE_RATE = 0.7  # below it, a series' own zeros cannot show a change of hours soon
PRIOR_REPEATS = 2  # that a prior rate is worth, so a slow item's few chance repeats move it little
PANEL_EVIDENCE = 2.0  # in a zero at which the whole panel was closed, as a logarithm
MOST_EVIDENCE = 30.0
SURE = 0.7  # the chance from which a phase counts as usually closed
SHARES = np.array([RARE, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])  # of a panel's series that a phase may close
ANY_CLOSED = 0.03  # the prior chance of any but the first of those, and less among many phases
PANEL_PHASES = 0.3  # of a period, that a whole panel is expected to close at
MOST_INDEPENDENT_PHASES = 12  # of a year. Between more, a single stock-out would count many times over


class _Evidence(NamedTuple):
    """What some series' states say of one period's phases."""

    sold: Array  # (cycles, phases, series)
    missed: Array  # likewise: the zeros of cycles that had a sale, since a stock-out says nothing of opening hours
    shut: Array  # likewise: the zeros at which the whole panel was closed
    surprise: Array  # (phases, series): in a miss while open, as a logarithm

    @classmethod
    def of(cls, states: Array, shut: Array, period: int, rates: Array, is_habit: bool) -> Self:
        """`is_habit` asks what is usual, which a single sale does not show, rather than what has changed."""
        sold, missed = _sold_and_missed(states, period)
        # The misses since the last sale are what is to be judged.
        sells_again = sold.copy()
        for cycle in range(len(sold) - 1, 0, -1):  # many times as fast as NumPy's `accumulate`
            sells_again[cycle - 1] |= sells_again[cycle]
        is_single = is_habit & (_count(sold, 0) < 2)
        own_rates = _repeat_rates(sold, missed & (sells_again | is_single), rates, axis=0)
        is_shut = by_cycle((states == ZERO) & shut[:, None], period)
        return cls(sold, missed, is_shut, -np.log1p(-np.minimum(own_rates, MOST_RATE)))

    @property
    def total(self) -> Array:
        """The log-likelihood of always closed over always open. One miss is no habit."""
        sales, misses, shut = (_count(each, 0) for each in (self.sold, self.missed, self.shut))
        total = misses * (misses > 1) * self.surprise + PANEL_EVIDENCE * shut + log(SLIP) * sales
        return total.clip(-MOST_EVIDENCE, MOST_EVIDENCE)

    def followed(self, usual: Array) -> tuple[Array, Array]:
        """Return each cycle's chance of being closed: from the cycles before it, and from all; shaped (slots, series).

        The chain runs only where it could find a phase closed.
        """
        most = self._longest_lapse * self.surprise + PANEL_EVIDENCE * _count(self.shut, 0)
        lines = np.flatnonzero((usual > 0) | (most > -log(RARE)))
        sold, missed, shut = (each.reshape(len(each), -1).take(lines, axis=1) for each in self[:3])
        ratios = np.where(missed, np.exp(self.surprise.take(lines), dtype=float), np.where(sold, SLIP, 1.0))
        ratios[shut] *= np.exp(PANEL_EVIDENCE)
        prior = RARE + (USUAL - RARE) * usual.take(lines)
        chances = np.zeros((2, len(sold), usual.size), np.float32)
        chances[0][:, lines], chances[1][:, lines] = forward_backward(
            ratios, prior, CHANGE * prior, CHANGE * (1 - prior)
        )
        foreseen, found = chances.reshape(2, -1, usual.shape[1])
        return foreseen, found

    @property
    def _longest_lapse(self) -> Array:
        """The most misses without a sale between them."""
        lapse, longest = np.zeros((2, *self.surprise.shape), np.uint16)
        for is_unsold, missed in zip(~self.sold, self.missed, strict=True):
            lapse *= is_unsold
            lapse += missed
            np.maximum(longest, lapse, out=longest)
        return longest


class Learned(NamedTuple):
    closed: Array  # (series, phases): those that are closed after the last row
    rates: Array  # (series,): the chance of a sale at a time that had one a cycle before
    chances: Array | None  # (series, rows): of having been closed


@dataclass(frozen=True)
class Closures:
    """What a panel says of one cycle. States are shaped (series, rows)."""

    cycle: Cycle
    shares: tuple[Array, ...]  # of the series that are closed, at each phase of each of the cycle's periods
    shut: Array  # the slots at which all were closed, in order

    @classmethod
    def of_sample(cls, cycle: Cycle, states: Array, clock: Clock) -> Self:
        """Slow items together sell nearly always, so the sample as one series shows what none of them does."""
        none = cls(cycle, tuple(np.full(period, RARE) for period in cycle.periods), np.zeros(0, np.int64))
        if not (states == ZERO).any():
            return none
        alone = replace(none, shares=tuple(np.maximum(each, PANEL_PHASES / len(each)) for each in none.shares))
        together = states.max(axis=0, keepdims=True)
        chances = alone.learn(together, clock).chances
        is_shut = (together[0] == ZERO) & (chances is not None and chances[0] > 0.5)
        found = replace(alone, shut=np.unique(clock.slots[cycle.name][is_shut]))
        evidence, _ = found._evidence(found._since_reopening(states, clock)[0], Folding.of(cycle, clock))
        return replace(found, shares=tuple(_closed_shares(each.total) for each in evidence))

    def learn(self, states: Array, clock: Clock) -> Learned:
        states, was_shut = self._since_reopening(states, clock)
        closed, rates, chances = self._learned(states, Folding.of(self.cycle, clock))
        return Learned(closed, rates, _certain(chances, was_shut))

    def chances(self, states: Array, clock: Clock, closed: Array, rates: Array) -> Array | None:
        """Return each cell's chance of being closed, given what was learned. None stands for no chance."""
        states, was_shut = self._since_reopening(states, clock)
        has_come_round = np.ptp(clock.slots[self.cycle.name]) >= self.cycle.periods[-1]
        some = np.flatnonzero(self._may_change(states, closed, rates) if has_come_round else closed.any(axis=1))
        if not len(some):
            return _certain(None, was_shut)
        folding = Folding.of(self.cycle, clock)
        usual = [by_cycle(closed[some].T, period).mean(axis=0) for period in self.cycle.periods]
        by_slot = self._by_slot(states[some], folding, rates[some], usual)
        return _certain(_by_row(by_slot, folding, some, len(states)), was_shut)

    def _learned(self, states: Array, folding: Folding) -> Learned:
        some = np.flatnonzero((states == ZERO).any(axis=1))
        closed = np.tile(self.shares[0] > SURE, (len(states), 1))
        rates = np.ones(len(states))
        # Whoever has no zero is closed only where the panel is, and it has yet to show otherwise.
        if closed.any():
            some = np.arange(len(states))
        if not len(some):
            return Learned(closed, rates, None)
        evidence, rates[some] = self._evidence(states[some], folding)
        usual = [self._usually_closed(each.total, shares) for each, shares in zip(evidence, self.shares, strict=True)]
        closed[some] = (usual[0] | np.resize(usual[-1], usual[0].shape)).T
        some_change = self._may_change(states[some], closed[some], rates[some])
        if not some_change.any():
            return Learned(closed, rates, None)
        some = some[some_change]
        by_slot = self._by_slot(states[some], folding, rates[some], [each[:, some_change] for each in usual])
        closed[some] = by_slot[-self.cycle.phases :].T > 0.5
        return Learned(closed, rates, _by_row(by_slot, folding, some, len(states)))

    def _since_reopening(self, states: Array, clock: Clock) -> tuple[Array, Array | None]:
        """Make gaps of the zeros at which the panel used to be closed, and is no more. Also mark those, if any."""
        slots, phases = clock.slots[self.cycle.name], self.cycle.phases
        still_shut = self.shut[self.shut > slots[-1] - 2 * phases] % phases
        is_over = np.isin(slots, self.shut) & ~np.isin(slots % phases, still_shut)
        if not is_over.any():
            return states, None
        was_shut = is_over & (states == ZERO)
        return np.where(was_shut, np.int8(GAP), states), was_shut

    def _may_change(self, states: Array, closed: Array, rates: Array) -> Array:
        """Spare the chain those series that it would find open throughout."""
        could_tell = (rates > DENSE_RATE) | (len(self.shut) > 0)
        return closed.any(axis=1) | (could_tell & (np.count_nonzero(states == ZERO, axis=1) > 1))

    def _evidence(self, states: Array, folding: Folding, rates: Array | None = None) -> tuple[list[_Evidence], Array]:
        folded, periods = folding.folded(states), self.cycle.periods
        is_habit = rates is None
        if rates is None:
            sold, missed = _sold_and_missed(folded, periods[-1])
            sales, misses = (_count(each, (0, 1)) for each in (sold, missed))
            rates = _repeat_rates(sold, missed, ratio(sales, sales + misses), axis=(0, 1))
        shut = np.isin(folding.first + np.arange(folding.slots), self.shut)
        # A shut Sunday says nothing of the same hours on other days.
        return [_Evidence.of(folded, shut & (each == periods[0]), each, rates, is_habit) for each in periods], rates

    def _usually_closed(self, evidence: Array, shares: Array) -> Array:
        """Closed phases come in stretches, which begin and end where the panel's do."""
        share = shares[:, None]
        if self.cycle.name == "year" and self.cycle.phases > MOST_INDEPENDENT_PHASES:
            return evidence > np.log((1 - share) * SURE / (share * (1 - SURE)))
        before = np.roll(share, 1, axis=0)
        closing = np.maximum((share - before) / (1 - before), REOPENING * share)
        opening = np.maximum((before - share) / before, REOPENING * (1 - share))
        return forward_backward(np.exp(evidence, dtype=float), share[0], closing, opening)[1] > SURE

    def _by_slot(self, states: Array, folding: Folding, rates: Array, usual: list[Array]) -> Array:
        """Follow the week and the day. Each time of day takes the one that has foreseen its sales better."""
        chances, losses = [], []
        for evidence, is_usual in zip(self._evidence(states, folding, rates)[0], usual, strict=True):
            foreseen, found = evidence.followed(is_usual)
            chances.append(found)
            if len(usual) > 1:
                errors = evidence.sold.reshape(foreseen.shape) - (1 - foreseen) * rates
                losses.append(by_cycle(errors**2 * (folding.folded(states) > 0), self.cycle.periods[-1]).sum(axis=0))
        if not losses:
            return chances[0]
        return np.where(np.resize(losses[1] < losses[0], chances[0].shape), chances[1], chances[0])


def _count(marks: Array, axis: int | tuple[int, int]) -> Array:
    """Small integers add up several times as fast, and evidence needs no more than single precision."""
    counts = np.add.reduce(marks.view(np.uint8), axis=0, dtype=np.uint8 if len(marks) < 256 else np.uint32)
    return counts.astype(np.float32) if axis == 0 else counts.sum(axis=0, dtype=float)


def _sold_and_missed(states: Array, period: int) -> tuple[Array, Array]:
    sold = by_cycle(states == SALE, period)
    return sold, by_cycle(states == ZERO, period) & sold.any(axis=1, keepdims=True)


def _repeat_rates(sold: Array, missed: Array, prior: Array, axis: int | tuple[int, int]) -> Array:
    """Closed phases do not lower the share of sales that come again a cycle later, as they do the share of sales."""
    repeats, lapses = (_count(sold[:-1] & each[1:], axis) for each in (sold, missed))
    trials = repeats + lapses
    prior = prior.astype(trials.dtype)
    shrunk = prior * (repeats + PRIOR_REPEATS) / (prior * trials + PRIOR_REPEATS)
    # Wilson's bound at two standard errors lets a short season's many repeats overrule the prior.
    least = (repeats + 2 - 2 * np.sqrt(repeats * lapses / np.maximum(trials, 1) + 1)) / (trials + 4)
    return np.maximum(shrunk, least)


def _closed_shares(evidence: Array) -> Array:
    """Return each phase's posterior mean of the share of series that it closes."""
    excess = np.expm1(evidence, dtype=float)
    likelihoods = np.stack([np.log1p(share * excess).sum(axis=1) for share in SHARES], axis=1)
    likelihoods[:, 1:] += np.log(min(ANY_CLOSED, 1 / len(evidence)) / (len(SHARES) - 1))
    weights = np.exp(likelihoods - likelihoods.max(axis=1, keepdims=True))
    return weights @ SHARES / weights.sum(axis=1)


def _certain(chances: Array | None, is_closed: Array | None) -> Array | None:
    return chances if is_closed is None else np.maximum(0.0 if chances is None else chances, is_closed)


def _by_row(by_slot: Array, folding: Folding, some: Array, count: int) -> Array:
    chances = np.zeros((count, len(folding.places)), by_slot.dtype)
    chances[some] = by_slot[folding.places].T
    return chances
