"""Error bars for the mean of correlated values: Markov chains, and generations of a population."""

import math

import numpy as np

from fklib._core.tails import is_heavy
from fklib._core.types import Floats
from fklib.estimate import HEAVY_TAIL, Caveat, Estimate, of_entries
from fklib.variance.families import in_units

FEWEST_EFFECTIVE = 100
LARGEST_R_HAT = 1.05


def _halves(chains: Floats) -> Floats:
    """Cut each chain in two, so that a drift shows as a disagreement."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, chains.shape[1] - half :]])


def autocorrelation_time(chains: Floats) -> tuple[float, int]:
    """Return 1 + 2 (sum of the autocorrelations), and the number of lags in that sum.

    The sum stops by Geyer's initial monotone sequence ("Practical Markov chain Monte Carlo").
    Chains are centred at their common mean, so a disagreement counts as lasting correlation.
    """
    n, centred = chains.shape[1], chains - chains.mean()
    power = np.abs(np.fft.rfft(centred, 2 * n)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[: n - n % 2]
    if n < 2 or not covariances[0] > 0:
        return 1.0, 1
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    stop = max(int(np.argmax(np.append(pairs, 0) <= 0)), 1)
    time = 2 * float(np.minimum.accumulate(pairs[:stop]).sum()) - 1
    # Centring takes the variance of the mean out of each of the lags.
    return max(time / max(1 - (4 * stop - 1) / chains.size, 0.25), 0.5), 2 * stop


def r_hat(chains: Floats) -> float:
    """Return the larger of the rank-normalised and the folded split R-hat.

    Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
    localization".
    """
    from scipy import special

    if chains.shape[1] < 4 or np.ptp(chains) == 0:
        return math.nan
    ratios, halves = [], _halves(chains)
    for values in halves, np.abs(halves - np.median(halves)):
        _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
        ranks = (ties.cumsum() - (ties - 1) / 2)[places].reshape(values.shape)
        z = special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))
        within = max(z.var(axis=1, ddof=1).mean(), 1e-300)
        ratios.append(1 - 1 / z.shape[1] + z.mean(axis=1).var(ddof=1) / within)
    return math.sqrt(max(ratios))


def mean(
    series: Floats, method: str, *, doubt: str | None, advice: str, fewest: int = FEWEST_EFFECTIVE
) -> Estimate:
    """Average values that are indexed by chain, then time, then anything."""
    columns = series.reshape(*series.shape[:2], -1).transpose(2, 0, 1)
    found = np.empty((3, len(columns)))
    caveats = np.empty(len(columns), object)
    for k, chains in enumerate(columns):
        value = chains.mean() if np.ptp(chains) else chains[0, 0]
        scaled, unit = in_units((chains - value).ravel())
        time, n_lags = autocorrelation_time(scaled.reshape(chains.shape))
        error = unit * math.sqrt(time * np.mean(scaled**2) / chains.size)
        found[:, k] = value, error, max(chains.size / (2 * n_lags), 1)
        caveats[k] = doubt or _sign_of_trouble(chains, scaled, time, fewest, advice)
    value, error, dof = found.reshape(3, *series.shape[2:])
    caveat = of_entries(caveats.reshape(value.shape))
    return Estimate(value, error, method=method, caveat=caveat, dof=dof)


def _sign_of_trouble(
    chains: Floats, centred: Floats, time: float, fewest: int, advice: str
) -> Caveat | None:
    if not centred.any():
        return Caveat(
            f"every draw gives the same value, which does not show that all would: {advice}",
            "no_spread",
        )
    if (ratio := r_hat(chains)) > LARGEST_R_HAT:
        return Caveat(
            f"R-hat is {ratio:.2f}, so parts of the run disagree: {advice}",
            "not_converged",
            r_hat=ratio,
        )
    # A rare value's few visits are all that its mean rests on.
    visits = min(int(np.count_nonzero(chains != np.median(chains))) * 10, chains.size)
    if (effective := visits / time) < fewest:
        return Caveat(
            f"the effective sample size is only {effective:.0f}: {advice}",
            "slow_mixing",
            ess=effective,
        )
    return HEAVY_TAIL if is_heavy(centred[:: math.ceil(time)]) else None
