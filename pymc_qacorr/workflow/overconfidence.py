"""Signs that a pooled center is too sure: studies that scatter more, or that were entered twice."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat import traces
from pymc_qacorr.distributions.study_coords import recorded_coords
from pymc_qacorr.inputs.labels import listing, pair_names
from pymc_qacorr.workflow.draws import correlation_draws, dataset_of, labels_of, pairs_of
from pymc_qacorr.workflow.evidence import evidence_of, terms_of
from pymc_qacorr.workflow.findings import Finding
from pymc_qacorr.workflow.robust import LEAST_CLUSTERS, Errors, errors_of
from pymc_qacorr.workflow.studies import pooled_variables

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


def duplicates(name: str, studies: Array, sizes: Array, keys: list[str]) -> Iterator[Finding]:
    if sets := [" = ".join(keys[k] for k in members) for members in _copies(studies, sizes)]:
        yield Finding(
            "duplicates",
            name,
            f"The studies {listing(sets)} have identical matrices. A sample that is entered twice "
            "counts twice, so the pooled values are too sure.",
            "Keep one copy of each, or give the copies one label in clusters=.",
        )


def _has_papers(idata: Any, observed: xr.DataArray) -> bool:
    """Whether the coordinate ``cluster`` holds papers. A few groups under that name are none."""
    papers = recorded_coords(traces.group(idata, "constant_data"), str(observed.name)).get(
        "cluster"
    )
    if papers is None or papers.isna().any():
        return False
    pairs = zip(observed[observed.dims[0]].values, papers, strict=True)
    return papers.nunique() >= LEAST_CLUSTERS or all(
        str(key).startswith(str(x)) for key, x in pairs
    )


def _is_too_large(errors: Errors, claimed: Array) -> Array:
    """For each pair, whether the robust variance passes the `claimed` one by more than chance."""
    by_chance = stats.chi2.isf(_LEVEL / len(claimed), errors.df) / errors.df
    is_significant = errors.robust_variance + errors.noise > by_chance * (claimed + errors.noise)
    return is_significant & (errors.robust_variance > _LEAST_RATIO**2 * claimed)


def too_sure(idata: Any, var_name: str, *, is_robust: bool = False) -> Iterator[Finding]:
    """If `var_name` is a pooled center. With `is_robust`, only clusters can widen it."""
    if (name := pooled_variables(idata).get(var_name)) is None:
        return
    observed, sizes = dataset_of(idata, "observed_data"), dataset_of(idata, "posterior").sizes
    n_draws = sizes["chain"] * sizes["draw"]
    if len(observed) > 1 or n_draws < _LEAST_DRAWS // 4 or len(observed[name]) < 2:
        return
    has_clusters = _has_papers(idata, observed[name])
    if is_robust and not has_clusters:
        return
    wanted = np.clip(_ENTRIES_SCORED // observed[name].size, _LEAST_DRAWS, _MOST_DRAWS)
    step = max(1, n_draws // int(wanted))
    terms, studies = terms_of(idata, step)
    draws = correlation_draws(idata, var_name).isel(draw=slice(None, None, step))
    if draws.ndim > 4 or not np.isfinite(terms[0]).all():
        return
    claimed = np.zeros(1)
    for clusters in [None, "cluster"][: 1 + has_clusters]:
        errors = errors_of(evidence_of(idata, terms, studies, clusters), draws, pairs_of)
        claimed = np.maximum(claimed, np.where(errors.variance > 0, errors.variance, np.inf))
        ratios, is_large = errors.robust_variance / claimed, _is_too_large(errors, claimed)
        if is_large.any() and (clusters or not is_robust):
            names = np.array(pair_names(labels_of(draws)))
            largest_first = [f"({names[i]})" for i in np.argsort(-ratios) if is_large[i]]
            most = math.sqrt(ratios[is_large].max())
            source = "the papers in the coordinate 'cluster'" if clusters else "the studies"
            option = 'clusters="cluster"' if clusters else "robust=True"
            yield Finding(
                "too_sure",
                var_name,
                f"The pooled values of {listing(largest_first)} are too sure: the scatter of "
                f"{source} gives errors up to {most:.1f} times as large.",
                f"Report them with {option} in qa.summary, qa.paths and qa.plot_studies.",
            )
        claimed = np.maximum(claimed, errors.robust_variance)
