"""Testing and locating changes, with the noise held fixed."""

import numpy as np
from scipy import special

from jaxseg._analysis.auto.component import Component
from jaxseg._analysis.auto.windows import Windows, best_of_each, every_split, half_widths, stride


class Evidence:
    """The components' joint verdict on windows.

    The level is shared among components, then among scales, then among a scale's windows.
    """

    def __init__(
        self, components: list[Component], alpha: float, min_size: int, segments: int
    ) -> None:
        self.components, self.alpha, self.min_size = components, alpha, min_size
        self.n = components[0].view.n
        self._widths = half_widths(self.n)
        splits = max(self.n - segments * (2 * min_size - 1), self.n / 2)
        windows = np.minimum(self.n / stride(self._widths) + 2 * (segments - 1), splits)
        self._tests = [len(components) * windows / part.shares for part in components]

    def _margin(self, component: int, windows: Windows) -> np.ndarray:
        threshold = -special.ndtri(self.alpha / self._tests[component])
        return windows.in_pieces(self.components[component].z_scores) - threshold[windows.scale]

    def margins(self, windows: Windows) -> np.ndarray:
        """Return by how many standard deviations each component passes each window's threshold."""
        return np.array([self._margin(part, windows) for part in range(len(self.components))])

    def p_values(self, windows: Windows) -> np.ndarray:
        """Return p-values adjusted for the search: below alpha where a margin is positive."""
        each = [
            special.ndtr(-windows.in_pieces(part.z_scores)) * tests[windows.scale]
            for part, tests in zip(self.components, self._tests, strict=True)
        ]
        return np.minimum(np.min(each, axis=0), 1)

    def _around(self, changes: Windows) -> tuple[Windows, np.ndarray]:
        """Return the windows of every scale about each change, and where each change's begin."""
        count = changes.scale + 1
        first = np.cumsum(count) - count
        owner = np.repeat(np.arange(len(count)), count)
        (start, split, stop), width = (
            changes.take(owner),
            self._widths[np.arange(len(owner)) - first[owner]],
        )
        return Windows(
            np.maximum(start, split - width), split, np.minimum(stop, split + width)
        ), first

    def support(self, changes: Windows) -> np.ndarray:
        """Return each component's best margin at each change, between that change's neighbours."""
        windows, first = self._around(changes)
        return np.maximum.reduceat(self.margins(windows), first, axis=1)

    def best_support(self, changes: Windows, enough: float) -> np.ndarray:
        """Return the largest `support` of each change, or any that is more than `enough`."""
        best = np.full(len(changes.split), -np.inf)
        for component in range(len(self.components)):
            if len(open_ := np.flatnonzero(best <= enough)):
                windows, first = self._around(changes.take(open_))
                margins = np.maximum.reduceat(self._margin(component, windows), first)
                best[open_] = np.maximum(best[open_], margins)
        return best

    def change_p_values(self, changes: Windows) -> np.ndarray:
        windows, first = self._around(changes)
        return np.minimum.reduceat(self.p_values(windows), first)

    def is_blip(self, before: Windows, after: Windows) -> np.ndarray:
        """Say whether the panels go back to where they were, after a stretch between changes."""
        across, smaller, z = np.transpose(
            [part.returns(before, after) for part in self.components], (1, 0, 2)
        )
        lasting = z.max(axis=0) > -special.ndtri(self.alpha / self.n)
        return ~lasting & (2 * across.sum(axis=0) < smaller.sum(axis=0))

    def size(self, windows: Windows) -> np.ndarray:
        return np.sum([part.size(windows) for part in self.components], axis=0)

    def _profiles(
        self, start: np.ndarray, stop: np.ndarray
    ) -> tuple[Windows, np.ndarray, np.ndarray, np.ndarray]:
        """Return every split of each range, its range, and each component's gain and noise."""
        windows, owner = every_split(start, stop, self.min_size)
        gains, noises = np.transpose(
            [windows.in_pieces(part.gain) for part in self.components], (1, 0, 2)
        )
        return windows, owner, gains, noises

    @staticmethod
    def _weights(owner: np.ndarray, gains: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """Weigh each component, in each range, by the share of its best split that is signal."""
        first = np.flatnonzero(np.diff(owner, prepend=-1))
        signal = np.maximum(np.maximum.reduceat(gains, first, axis=1), 1e-3)
        noise = np.add.reduceat(noises, first, axis=1) / np.diff(first, append=len(owner))
        return signal / (signal + noise)

    def locate(self, start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the split with the largest joint gain in each range, and that gain."""
        windows, owner, gains, noises = self._profiles(start, stop)
        gain = np.sum(self._weights(owner, gains, noises)[:, owner] * gains, axis=0)
        best = best_of_each(gain, owner)
        return windows.split[best], gain[best]

    def locate_by(self, component: int, ranges: Windows) -> np.ndarray:
        """Return the split of each range at which one component gains most."""
        windows, owner = every_split(ranges.start, ranges.stop, self.min_size)
        return windows.split[
            best_of_each(windows.in_pieces(self.components[component].gain)[0], owner)
        ]

    def profile(self, changes: Windows, fixed: np.ndarray) -> np.ndarray:
        """Return the gain at u = 0, ..., n of the nearest change, or of one where there is none."""
        bare = np.setdiff1d(
            np.flatnonzero(np.diff(fixed) >= 2 * self.min_size),
            np.searchsorted(fixed, changes.split) - 1,
        )
        start, stop = (
            np.append(changes.start, fixed[bare]),
            np.append(changes.stop, fixed[bare + 1]),
        )
        profile = np.zeros(self.n + 1)
        if len(start):
            windows, owner, gains, noises = self._profiles(start, stop)
            np.maximum.at(
                profile,
                windows.split,
                np.sum(self._weights(owner, gains, noises)[:, owner] * gains, axis=0),
            )
        return profile

    def confidence_sets(self, changes: Windows, level: float) -> list[np.ndarray]:
        """Return the splits, between its neighbours, that fit nearly as well as each change.

        About the true location the gain is a two-sided random walk with drift, whose maximum has
        a known law. With many panels the noise in the estimated jump adds to its steps.
        """
        if not len(changes.split):
            return []
        windows, owner, gains, noises = self._profiles(changes.start, changes.stop)
        weights = self._weights(owner, gains, noises)
        gain = np.sum(weights[:, owner] * gains, axis=0)
        at = np.flatnonzero(windows.split == changes.split[owner])
        gains, noises = gains[:, at], noises[:, at]
        effective = np.array([part.effective[changes.scale] for part in self.components])
        drift = gain[at] - 2 * np.sqrt(np.sum(2 * (weights * noises) ** 2 / effective, axis=0))
        steps = np.sum(weights**2 * np.maximum(gains + noises, 0), axis=0)
        lowest = gain[at] + 2 * np.log1p(-np.sqrt(level)) * steps / np.maximum(drift, 1e-12)
        kept = gain >= lowest[owner]
        return np.split(windows.split[kept], np.cumsum(np.bincount(owner[kept]))[:-1])
