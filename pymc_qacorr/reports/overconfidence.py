"""Signs that a pooled center is too sure: studies that scatter more, or that were entered twice."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_qacorr.arrays import Array, in_order, pairs_of
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.fit import Fit
from pymc_qacorr.fits.studies import Studies
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.reports.doubts import Doubt, warn_of
from pymc_qacorr.reports.evidence import evidence_for
from pymc_qacorr.reports.option_types import Clusters
from pymc_qacorr.reports.quantities import pair_quantities
from pymc_qacorr.reports.robust import LEAST_CLUSTERS, Errors, errors_of
from pymc_qacorr.reports.subjects import Member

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


def _has_papers(studies: Studies) -> bool:
    """Whether the coordinate ``cluster`` holds papers. A few groups under that name are none."""
    papers = studies.coords.get("cluster")
    if papers is None or papers.isna().any():
        return False
    are_named = all(
        str(key).startswith(str(x)) for key, x in zip(studies.keys, papers, strict=True)
    )
    return are_named or papers.nunique() >= LEAST_CLUSTERS


def _is_too_large(errors: Errors, claimed: Array) -> Array:
    """For each pair, whether the robust variance passes the `claimed` one by more than chance."""
    by_chance = stats.chi2.isf(_LEVEL / len(claimed), errors.df) / errors.df
    is_significant = errors.robust_variance + errors.noise > by_chance * (claimed + errors.noise)
    return is_significant & (errors.robust_variance > _LEAST_RATIO**2 * claimed)


def too_sure(fit: Fit, var_name: str, *, is_robust: bool = False) -> Iterator[Doubt]:
    """For a pooled center. With `is_robust`, only clusters can widen it."""
    around = fit.studies_around(var_name)
    has_papers = all(map(_has_papers, around))
    if is_robust and not has_papers:
        return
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
    quantities, claimed = pair_quantities(labels, []), np.zeros(1)
    for clusters in [None, "cluster"][: 1 + has_papers]:
        evidence = evidence_for(fit, var_name, labels, clusters)
        errors = errors_of(evidence, Member(matrices), quantities, pairs_of(matrices))[0]
        claimed = np.maximum(claimed, np.where(errors.variance > 0, errors.variance, np.inf))
        ratios, is_large = errors.robust_variance / claimed, _is_too_large(errors, claimed)
        if is_large.any() and (clusters or not is_robust):
            largest_first = [f"({quantities.names[i]})" for i in np.argsort(-ratios) if is_large[i]]
            most = math.sqrt(ratios[is_large].max())
            source = "the papers in the coordinate 'cluster'" if clusters else "the studies"
            option = 'clusters="cluster"' if clusters else "robust=True"
            yield Doubt(
                f"The pooled values of {listing(largest_first)} are too sure: the scatter of "
                f"{source} gives errors up to {most:.1f} times as large.",
                f"Report them with {option} in qa.summary, qa.paths and qa.plot_studies.",
            )
        claimed = np.maximum(claimed, errors.robust_variance)


def _doubts_of_studies(fit: Fit, var_name: str, is_robust: bool) -> Iterator[Doubt]:
    for studies in fit.studies_around(var_name, "slopes"):
        var_name = studies.names.get("center", var_name)
    around = fit.studies_around(var_name)
    for studies in around:
        keys = [f"[{key}]" for key in studies.with_law().keys]
        yield from duplicates(studies.observed, studies.sizes, keys)
    if around:
        yield from too_sure(fit, var_name, is_robust=is_robust)


def warn_if_too_sure(
    fit: Fit, var_name: str, robust: bool | None, clusters: Clusters | None
) -> None:
    """Unless the user has said how the studies hang together, or has asked for the posterior."""
    if fit.group != "posterior" or clusters is not None or not (robust or robust is None):
        return
    warn_of(_doubts_of_studies(fit, var_name, is_robust=bool(robust)))
