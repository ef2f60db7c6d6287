"""Signs that a pooled center is too sure: studies that were entered twice, or that scatter more.

The latter is for a user's own model, whose intervals are not robust unless that is asked for.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy

from pymc_qacorr.arrays import Array, in_order, pairs_of
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.reports.doubts import Doubt, warn_of
from pymc_qacorr.reports.quantities import pair_quantities
from pymc_qacorr.reports.sandwich import Errors
from pymc_qacorr.reports.subjects import Member
from pymc_qacorr.reports.term_evidence import term_evidence

#: For each test, over all pairs or all sets of studies.
_LEVEL = 0.02
#: With many studies, a difference that does not matter would pass the test.
_LEAST_RATIO = 1.25
_MOST_DRAWS, _LEAST_DRAWS, _ENTRIES_SCORED = 2000, 400, 2_000_000
_MOST_DECIMALS = 8


def _resolution(values: Array) -> float:
    """The step to which these numbers were rounded."""
    for decimals in range(2, _MOST_DECIMALS):
        if np.allclose(values, values.round(decimals), rtol=0, atol=1e-12):
            return 10.0**-decimals
    return 10.0**-_MOST_DECIMALS


def _copies(studies: Array, sizes: Array) -> Iterator[list[int]]:
    """Sets of studies with the same entries, unless rounding could have made them so."""
    entries, sets = pairs_of(studies), defaultdict(list)
    for k, row in enumerate(entries):
        sets[np.nan_to_num(row + 0.0, nan=2.0).tobytes()].append(k)
    for members in (members for members in sets.values() if len(members) > 1):
        is_known = ~np.isnan(entries[members[0]])
        r, n = entries[members[0], is_known], sizes[members]
        peers = entries[:, is_known][~np.isnan(entries[:, is_known]).any(axis=1)]
        sd = np.maximum(peers.std(axis=0), (1 - r**2) / np.sqrt(n.max()))
        log_chance = np.log(np.minimum(1, _resolution(r) / (math.sqrt(2 * math.pi) * sd))).sum()
        if np.ptp(n) == 0:
            log_chance += math.log(np.mean(sizes == n[0]))
        log_sets = math.log(math.comb(len(peers), len(members)))
        if log_sets + (len(members) - 1) * log_chance < math.log(_LEVEL):
            yield members


def duplicates(studies: Array, sizes: Array, keys: list[str]) -> Iterator[Doubt]:
    if sets := [" = ".join(keys[k] for k in members) for members in _copies(studies, sizes)]:
        yield Doubt(
            f"The studies {listing(sets)} have identical matrices. A sample that is entered twice "
            "counts twice, so the pooled values are too sure.",
            "Keep one copy of each, or give the copies one label in clusters=.",
        )


def _is_too_large(errors: Errors) -> Array:
    """For each pair, whether the robust variance passes the posterior's by more than chance."""
    claimed = np.where(errors.variance > 0, errors.variance, np.inf)
    by_chance = scipy.stats.chi2.isf(_LEVEL / len(claimed), errors.df) / errors.df
    is_significant = errors.robust_variance + errors.noise > by_chance * (claimed + errors.noise)
    return is_significant & (errors.robust_variance > _LEAST_RATIO**2 * claimed)


def too_sure(fit: Fit, var_name: str) -> Iterator[Doubt]:
    """For a pooled center."""
    around = fit.studies_around(var_name)
    if fit.n_draws < _LEAST_DRAWS // 4:
        raise Unanswerable(f"That needs {_LEAST_DRAWS // 4} draws, and idata has {fit.n_draws}.")
    n_entries = sum(studies.observed.size for studies in around)
    fit = fit.thinned(int(np.clip(_ENTRIES_SCORED // n_entries, _LEAST_DRAWS, _MOST_DRAWS)))
    matrices, batch, labels = fit.matrices(var_name)
    if batch:
        raise Unanswerable("Each study has a center of its own.")
    if (positions := around[0].positions(labels)) is not None:  # As the model had them.
        order = np.argsort(positions).tolist()
        matrices, labels = in_order(matrices, order), tuple(labels[i] for i in order)
    quantities, evidence = pair_quantities(labels, []), term_evidence(fit, var_name, labels, None)
    errors = evidence.errors(Member(matrices), quantities, pairs_of(matrices))
    if (is_large := _is_too_large(errors)).any():
        names = [f"({quantities.names[i]})" for i in np.argsort(-errors.ratio) if is_large[i]]
        yield Doubt(
            f"The pooled values of {listing(names)} are too sure: the scatter of the studies gives "
            f"errors up to {errors.ratio[is_large].max():.1f} times as large.",
            "Report them with robust=True, which a model of your own does not have by default.",
        )


def _duplicates_around(fit: Fit, var_name: str) -> Iterator[Doubt]:
    for studies in fit.studies_around(var_name) + fit.studies_around(var_name, "slopes"):
        keys = [f"[{key}]" for key in studies.with_law().keys]
        yield from duplicates(studies.observed, studies.sizes, keys)


def warn_of_duplicates(fit: Fit, var_name: str) -> None:
    warn_of(_duplicates_around(fit, var_name))


def warn_if_too_sure(fit: Fit, var_name: str) -> None:
    if fit.studies_around(var_name):
        warn_of(too_sure(fit, var_name))
