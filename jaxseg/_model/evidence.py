"""From ratios to gains and p-values, and the one objective by which accounts are compared."""

import copy
import functools

import numpy as np
from scipy import special

from jaxseg._model import spectrum
from jaxseg._model.components import NO_ROWS, Components, levels, squares
from jaxseg._model.likelihood import FLAT, Fit
from jaxseg._model.scan import Profile, Scan

SHORTEST = 2  # rows in a segment; a single row is an outlier
# The search for a change that is worth m rows makes about n / m * (a + b log m) independent tests.
# These two numbers are fitted so that plain noise gives about 3% false alarms at alpha = 5%.
TESTS = 1.0, 2.6
VISIBLE = 0.003  # a change must stand out from this share of the variance of a drifting component
NUGGET = 0.1  # and an outlier from this share of the noise, however well its neighbours predict it
TREND_COST = 3.0  # on top of BIC's, since a line explains three quarters of any step
WAVE_COST = 2.0  # for each component that has a frequency; choosing it costs log n + 1
UNSURE = 2.0  # a long-run variance rests on fewer values than a plain one, by up to 1 + this
WALK_ERRORS = 2.0  # standard errors, by which a drift within the segments may be underrated
SMOOTH = 2.0  # a line shows half as much within segments as a random walk that makes the same steps
FIRST_COST = 1.5  # for the size of one clear change, on top of its place and its component
REFUND = 1.0  # of log alpha, for each change after the first
_TWO_TESTS = (
    1.5  # times 1 + log(components): the better of two tests, in directions that the data chose
)
_DEAREST = 20.0  # the most that a change may cost; less in few rows, where its tail is heavy


def gain(ratio: np.ndarray, panels: np.ndarray, freedom: np.ndarray | None = None) -> np.ndarray:
    """Return the log likelihood that a term gains when the variance of its size is fitted."""
    ratio = np.maximum(ratio, 1)
    excess = ratio - 1 if freedom is None else (freedom + 1) * np.log1p((ratio - 1) / (freedom + 1))
    return panels / 2 * (excess - np.log(ratio))


def joint_gain(data: Components, ratio: np.ndarray) -> np.ndarray:
    """Add the gains over components. Where there is none, the ratios break the tie."""
    gains = gain(ratio, data.effective[:, None]) - data.selection
    return np.maximum(gains, 0).sum(axis=0) + 1e-9 * ratio.sum(axis=0)


def _surprise(ratio: np.ndarray, panels: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Return -log of the upper tail of F, by Barndorff-Nielsen's r*, which never underflows."""
    root = np.sqrt(2 * np.maximum(gain(ratio, panels, freedom), 1e-3))
    wald = np.sqrt(panels / 2 * freedom * (freedom + 1)) * np.maximum(ratio - 1, 1e-9)
    adjusted = root + np.log(wald / (ratio + freedom) / root) / root
    return np.where(root > 0.3, -special.log_ndtr(-adjusted), 0.5)


def _combined(data: Components, surprise: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """Return log p over components and the search: the better of Fisher's and Bonferroni's."""
    surprise = np.maximum(surprise - data.selection, 0) + 1e-9
    if len(data) == 1:
        return np.log(tests[0]) - surprise[0]
    total, order = surprise.sum(axis=0), np.arange(len(data))[:, None]
    series = np.logaddexp.reduce(order * np.log(total) - special.gammaln(order + 1))
    fisher = series - total + np.log((tests * surprise).sum(axis=0) / total)
    bonferroni = (np.log(tests * len(data)) - surprise).min(axis=0)
    return np.minimum(fisher, bonferroni) + np.log(_TWO_TESTS * (1 + np.log(len(data))))


def _once_added(ratio: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Return the ratio that a term would have once it no longer counted as noise."""
    return ratio * np.maximum(freedom - 1, 1) / np.maximum(freedom - ratio, 1e-3 * freedom)


def best_of(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the index of the first largest value in each run of equal `groups`."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    top = np.maximum.reduceat(values, starts)
    bar = np.repeat(top - 1e-7 * np.abs(top), np.diff(starts, append=len(values)))
    tops = np.flatnonzero(values >= bar)
    return tops[np.searchsorted(tops, starts)]


class Evidence(Scan):
    """A scan, with the p-values of its terms. All are logarithms, adjusted for the search."""

    def under(self, data: Components) -> "Evidence":
        """Return the same account with other variances, which need no new fit if they are equal."""
        if not np.array_equal(data.variance, self.data.variance):
            return Evidence(data, self.account)
        other = copy.copy(self)
        other.data = data
        for name in vars(Evidence).keys() & vars(other).keys():
            del vars(other)[name]
        return other

    @property
    def log_alpha(self) -> float:
        return float(np.log(self.data.design.alpha))

    @functools.cached_property
    def _drift(self) -> np.ndarray:
        """The variance that drift adds to a jump, beyond what its noise model gives."""
        drift, persistent = np.zeros(len(self.data)), spectrum.memory(self.account.shapes) > 0.7
        for batch, jumps, span in zip(self.data.batches, self.jumps, self.data.spans, strict=True):
            if (own := persistent[span]).any():
                steps = batch[:, own]
                steps[..., self.account.changes - 1] -= jumps[:, own]
                steps[..., self.data.design.breaks - 1] = 0
                x = levels(steps)
                total = np.einsum("ijk,ijk->j", x, x) / self.n - squares(x.mean(axis=-1))
                drift[span][own] = total / self.scale[span][own] - 1
        return VISIBLE * np.maximum(drift, 0)[:, None]

    def _log_p(
        self, splits: np.ndarray, ratio: np.ndarray, precision: np.ndarray, room: np.ndarray
    ) -> np.ndarray:
        data, n = self.data, self.n
        rows = np.maximum(precision * data.variance[:, splits], 1)  # that the change is worth
        reach = np.minimum(rows, max(n / 4, 1))
        tests = n / reach * (TESTS[0] + TESTS[1] * np.log(reach))
        # Heavy tails cost degrees of freedom, as Satterthwaite has it, until rows average them out.
        loss = 1 + (data.effective * data.kurtosis)[:, None] / rows / 2
        if data.design.present is not None:  # a pool is worth only the panels that are there
            loss /= np.maximum(data.design.present[splits], 1 / data.effective[:, None])
        ratio = ratio / (1 + precision * self._drift)
        freedom = np.maximum(self.freedom / (1 + UNSURE * spectrum.memory(self.account.shapes)), 1)
        surprise = _surprise(ratio, data.effective[:, None] / loss, freedom[:, None] * loss)
        # Where outliers are common, a short segment may be a few of them in a row.
        run = np.log(n) + room * np.log(len(self.account.outliers) / n + 1e-300)
        return np.maximum(_combined(data, surprise, tests), run)

    @functools.cached_property
    def sides(self) -> np.ndarray:
        """The lengths of the segments before and after each change."""
        edges = self.data.edges(self.account.changes)
        place = np.searchsorted(edges, self.account.changes)
        return np.diff(edges)[np.array([place - 1, place])]

    def _log_p_of_changes(self, ratio: np.ndarray) -> np.ndarray:
        room = self.sides.min(axis=0)
        return self._log_p(self.account.changes, ratio, 1 / self.jump_variance, room)

    @functools.cached_property
    def log_p(self) -> np.ndarray:
        """For each of the account's changes."""
        return self._log_p_of_changes(self.ratio)

    @functools.cached_property
    def log_p_with_drift(self) -> np.ndarray:
        """The same, if the noise also held the strongest random walk that the segments leave open.

        A walk adds to the ratio at any split in proportion to the product of the lengths on its two
        sides. So one that made the changes would show within the segments as well.
        """
        lengths = np.diff(self.data.edges(self.account.changes)).astype(float)
        excess = np.maximum(self.added_ratio.sum(axis=1) - (lengths - 1).sum(), 0)
        error = np.sqrt(2 / 3 * (lengths**2).sum() / self.data.effective)
        walk = (SMOOTH * excess + WALK_ERRORS * error) / ((lengths**3).sum() / 6)
        return self._log_p_of_changes(self.ratio / (1 + walk[:, None] * self.sides.prod(axis=0)))

    @functools.cached_property
    def added_gain(self) -> np.ndarray:
        """For a further change at each split."""
        return joint_gain(self.data, self.added_ratio / (1 + self.added_precision * self._drift))

    @functools.cached_property
    def moves(self) -> list[tuple[Profile, np.ndarray]]:
        """Where the changes of even and of odd number could move, and their gains there."""
        profiles = map(self.profile, range(min(len(self.account.changes), 2)))
        return [(profile, joint_gain(self.data, profile.ratio)) for profile in profiles]

    @functools.cached_property
    def candidates(self) -> tuple[np.ndarray, np.ndarray]:
        """The best further change in each segment that has room for one, and its log p."""
        edges, splits = self.data.edges(self.account.changes), np.arange(1, self.n)
        segment = np.repeat(np.arange(len(edges) - 1), np.diff(edges))[1:]
        room = np.minimum(splits - edges[segment], edges[segment + 1] - splits)
        if not len(at := np.flatnonzero(room >= SHORTEST)):
            return NO_ROWS, np.zeros(0)
        at = at[best_of(self.added_gain[at], segment[at])]
        ratio = _once_added(self.added_ratio[:, at], self.freedom[:, None])
        return at + 1, self._log_p(at + 1, ratio, self.added_precision[:, at], room[at])

    @functools.cached_property
    def row_log_p(self) -> np.ndarray:
        """For each row as an outlier, or infinity where it is plainly none."""
        data, freedom = self.data, self.freedom[:, None]
        present = np.zeros(self.n, bool)
        present[self.account.outliers] = True
        ratio = self.row_ratio / (1 + NUGGET * data.variance * self.row_precision)
        rows = np.flatnonzero(present | (joint_gain(data, ratio) > 2))
        ratio, result = ratio[:, rows], np.full(self.n, np.inf)
        ratio = np.where(present[rows], ratio, _once_added(ratio, freedom))
        surprise = _surprise(ratio, data.effective[:, None], freedom)
        result[rows] = _combined(data, surprise, np.full(ratio.shape, self.n))
        return result

    @functools.cached_property
    def _term_costs(self) -> np.ndarray:
        waves = np.full(len(self.account.frequencies), WAVE_COST)
        return np.append(np.log(self.n) / 2 + TREND_COST, waves) + self.data.selection

    @functools.cached_property
    def term_gains(self) -> np.ndarray:
        """What the trend and each frequency gain in each component, less their cost."""
        given, panels = len(self.data.design.covariates), self.data.effective[:, None]
        ratio, freedom = self.term_ratio[:, given:], self.freedom[:, None]
        ratio = np.where(self.in_use[:, given:], ratio, _once_added(ratio, freedom))
        waves = gain((ratio[:, 1::2] + ratio[:, 2::2]) / 2, 2 * panels, freedom / 2)
        gains = np.hstack([gain(ratio[:, :1], panels, freedom), waves]) - self._term_costs
        if self.data.design.frequencies:
            gains[:, 1:] = np.inf
        return gains

    def _shared_cost(
        self, ratio: np.ndarray, log_p: np.ndarray, most: np.ndarray | float
    ) -> np.ndarray:
        """Price each term so that it breaks even at p = alpha, and share that among components."""
        gains = gain(ratio, self.data.effective[:, None], self.freedom[:, None]) + 1e-9
        total = gains.sum(axis=0)
        return gains / total @ np.minimum(total + log_p - self.log_alpha, most)

    @functools.cached_property
    def objective(self) -> np.ndarray:
        """Each component's marginal log likelihood, less the cost of its terms and its noise."""
        data, account, outliers = self.data, self.account, self.account.outliers
        rows = self.row_ratio[:, outliers]
        priors = self.fitted_priors(self.priors)
        if len(account.changes) + account.terms[:, 0].any() > 1:  # their sizes depend on each other
            priors = Scan(data, account, priors).fitted_priors(self.priors)
        most = np.full(len(account.changes), min(_DEAREST, self.n / 7) + len(data))
        if self.log_p.min(initial=0) < 3 * self.log_alpha:
            # One clear change costs no more than naming its place and its component.
            most[self.log_p.argmin()] = np.log(self.n * len(data)) + FIRST_COST
        cost = self._shared_cost(self.ratio, self.log_p, most)
        cost += self._shared_cost(rows, self.row_log_p[outliers], FLAT)
        # Alpha guards against the first change. Given one, a second is no surprise.
        cost += REFUND * self.log_alpha * max(len(account.changes) - 1, 0) / len(data)
        waves = account.terms[:, 1:]
        cost += (account.terms * self._term_costs).sum(axis=1)
        cost += waves @ ((np.log(self.n) + 1) / np.maximum(waves.sum(axis=0), 1))
        cost += spectrum.cost(account.shapes, self.n, data)
        return Fit(data, account, priors).log_likelihood() - cost
