"""Each sample's gains, losses and copy numbers, from its segments' errors and its purity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxseg._genomics import purity, sex
from jaxseg._genomics.profiles import Profile
from jaxseg._genomics.screen import Screen

THRESHOLD = 0.2  # log2 ratio, where nothing says how large one copy is
_SCATTERS = 2.5  # of segments with equal copies, which a call must also exceed
_SHORT = 0.001, 0.01  # shares of the genome, between which a segment ceases to be short
_FLAT = 0.05  # the share of the autosomes that may be called in a genome without a tumour
_DOUBTFUL = 0.25  # a p-value that no number of other calls makes up for


class Calls(NamedTuple):
    """Of one sample. The arrays have an entry for each of its segments, and NaN for unknown."""

    amplitudes: np.ndarray  # in log2, were the sample so pure that half a copy is `THRESHOLD`
    signs: np.ndarray  # 1 for a gain, -1 for a loss, and otherwise 0
    p_values: np.ndarray
    copies: np.ndarray
    minor: np.ndarray
    is_amplified: np.ndarray
    is_deep_deletion: np.ndarray
    purity: float
    ploidy: float


def _for_purity(profile: Profile, sizes: np.ndarray, level: float, screen: Screen) -> tuple:
    """Return a sample's row of `purity.Segments`."""
    lengths = (
        profile.counts
        * (screen.kinds(profile.edges) == sex.AUTOSOME)
        * np.isfinite(sizes + profile.errors)
    )
    longest = np.argsort(-lengths, kind="stable")[: purity.SEGMENTS]
    errors = profile.errors
    wave = profile.wave
    if not screen.baseline.is_log:
        wave = np.nan_to_num(wave / level / np.log(2))
        errors = errors / np.maximum(profile.means, level / 10) / np.log(2)
    imbalances, sites = profile.imbalance or (np.full(len(sizes), np.nan), np.ones(len(sizes)))
    # The error of an imbalance near zero falls only as the fourth root of the sites.
    imbalance_errors = 0.02 + 0.1 / np.maximum(sites, 1) ** 0.25

    def padded(x: np.ndarray) -> np.ndarray:
        return np.resize(x[longest], purity.SEGMENTS)

    shares = padded(lengths / max(lengths.sum(), 1)) * (np.arange(purity.SEGMENTS) < len(longest))
    prior = purity.MODAL_PRIOR
    if screen.baseline.scale == "copies":  # the values say how many there are
        typical = np.nan_to_num(padded(profile.means)) @ shares
        prior = -50 * (purity.MODAL_COPIES - typical) ** 2
    each = (np.nan_to_num(sizes).clip(-5, 5), np.nan_to_num(errors))
    return *map(padded, each), shares, padded(imbalances), padded(imbalance_errors), prior, wave


def _p_values(profile: Profile, excess: np.ndarray) -> np.ndarray:
    """Test that a mean lies beyond a margin (McCarthy and Smyth 2009), given how far it does.

    A genome has room for so many segments of its length, and Bonferroni's bound allows for those.
    """
    from scipy import special  # slow to import

    z = np.maximum(excess, 0) / np.maximum(profile.errors, 1e-9 * abs(excess) + 1e-300)
    counts = np.maximum(profile.counts, 1)
    # A few wild values together are far likelier than the normal law has it.
    tails = 2 * special.stdtr(np.minimum(profile.freedom * counts, 1e6), -z)
    return np.minimum(tails * profile.counts.sum() / counts, 1)


def _are_discoveries(p_values: np.ndarray, rate: float) -> np.ndarray:
    """Benjamini and Hochberg's step up. Each p-value is already the count expected by chance."""
    ordered = np.sort(p_values[p_values <= _DOUBTFUL])
    return p_values <= ordered.max(
        where=ordered <= rate * np.arange(1, len(ordered) + 1), initial=0
    )


def _called(
    profile: Profile, sizes: np.ndarray, fit: purity.Fit, panel: int, screen: Screen, rate: float
) -> Calls:
    baseline = screen.baseline
    neutral_copies = 2.0
    bounds = np.array([-THRESHOLD, THRESHOLD])
    if fit.is_altered and baseline.has_copies:
        neutral_copies = float(fit.copies(np.zeros(())).round().clip(1))
        centre = fit.size(neutral_copies)
        bounds = fit.size(neutral_copies + np.array([-0.5, 0.5])) - centre
        bounds = np.sign(bounds) * np.maximum(abs(bounds), _SCATTERS * fit.scatter)
    else:  # what departs from a flat genome is in every cell
        fit = fit._replace(purity=1.0, modal_copies=2.0, modal_size=0.0, compression=1.0)
        centre = 0.0
    copies = fit.copies(sizes)
    sizes = sizes - centre
    bounds = np.where(sizes > 0, bounds[1], bounds[0])
    # What is neutral on X and Y is itself an estimate.
    is_autosomal = screen.kinds(profile.edges) == sex.AUTOSOME
    bounds = np.where(is_autosomal, bounds, np.copysign(np.maximum(abs(bounds), THRESHOLD), bounds))
    signs = (np.sign(bounds) * (sizes / bounds > 1)).astype(np.int8)

    # Artefacts are mostly short, so a short segment must be surely past the bound itself.
    # They are no larger in a purer sample.
    strictness = np.interp(profile.counts / max(profile.counts.sum(), 1), _SHORT, (1, 0.5))
    margins = bounds.clip(-THRESHOLD, THRESHOLD) * strictness
    at_margins = margins + centre + screen.neutral(panel, profile.edges)
    at_margins = baseline.values(at_margins, baseline.level_of(profile.edges, profile.means))
    p_values = _p_values(profile, np.sign(sizes) * (profile.means - at_margins))
    is_sure = _are_discoveries(p_values, rate) | np.isnan(profile.errors)
    is_undecided = (signs != 0) & ~is_sure

    share = screen.normal_copies(panel, profile.edges) / 2
    usual = np.ceil(neutral_copies * share)
    copies = np.maximum(np.round(copies * share), 0)
    copies = np.select(
        [signs > 0, signs < 0],
        [np.maximum(copies, usual + 1), np.minimum(copies, usual - 1)],
        usual,
    )
    signs *= is_sure
    copies = np.where(np.isnan(sizes), np.nan, copies)
    minor = fit.minor(copies, profile.imbalance.values if profile.imbalance else np.nan)
    lengths = profile.counts * is_autosomal * np.isfinite(copies)
    is_measured = baseline.has_copies and fit.is_sure
    is_flat = lengths @ abs(signs) <= _FLAT * lengths.sum() and not fit.is_altered
    is_known = is_measured or (baseline.has_copies and is_flat)
    return Calls(
        amplitudes=abs(sizes / bounds) * THRESHOLD,
        signs=signs,
        p_values=p_values,
        copies=np.where(is_known & ~is_undecided, copies, np.nan),
        minor=np.where(is_known & ~is_undecided, np.where(share < 1, 0 * minor, minor), np.nan),
        is_amplified=(copies > 2 * neutral_copies) & (signs > 0) & baseline.has_copies,
        is_deep_deletion=(copies == 0) & (signs < 0) & baseline.has_copies,
        purity=round(fit.purity, 2) if is_measured else np.nan,
        ploidy=np.nan_to_num(copies) @ lengths / lengths.sum() if is_measured else np.nan,
    )


def of_profiles(profiles: Sequence[Profile], screen: Screen, rate: float) -> list[Calls]:
    """Call what is nearer to another whole number of copies, at a false discovery `rate`."""
    sizes = [
        screen.departures(j, profile.edges, profile.means) for j, profile in enumerate(profiles)
    ]
    rows = (
        _for_purity(profile, x, screen.baseline.level_of(profile.edges, profile.means), screen)
        for profile, x in zip(profiles, sizes, strict=True)
    )
    fits = purity.fits(purity.Segments(*map(np.array, zip(*rows, strict=True))))
    each = enumerate(zip(profiles, sizes, fits, strict=True))
    return [_called(profile, x, fit, panel, screen, rate) for panel, (profile, x, fit) in each]
