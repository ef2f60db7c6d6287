"""Plain-language findings about a fitted model."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy.stats import chi2

from pymc_qacorr import compat
from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.metric import FULL_TOLERANCE, solution
from pymc_qacorr.geometry.restarts import AUTOMATIC
from pymc_qacorr.geometry.tangent import log_coordinates
from pymc_qacorr.inputs.numbers import largest_sigma
from pymc_qacorr.laws.normalizer import tables
from pymc_qacorr.laws.normalizer.rays import log_sphere_mean
from pymc_qacorr.laws.normalizer.spherical import matched_width
from pymc_qacorr.laws.parameters import distinct_laws
from pymc_qacorr.workflow.fitted import Fitted, fitted_variables

_CONFLICT_LEVEL = 0.05
#: In posterior standard deviations.
_HARMLESS_SHIFT = 0.1
_HARMLESS_SHARE = 0.01
_NORMALIZER_DRAWS = 24
# Above this condition number of the center, the chart's geometry is hard for NUTS.
_STRONG_CONDITION = 30.0


class Finding(NamedTuple):
    #: "conflict", "distance", "cut_locus", "normalizer" or "divergences".
    kind: str
    variable: str
    message: str
    advice: str


class Findings(list[Finding]):
    """A list of findings that prints as a report. It is empty if nothing was found."""

    def __repr__(self) -> str:
        paragraphs = [f"{found.variable}: {found.message} {found.advice}" for found in self]
        return "\n\n".join(textwrap.fill(text, 88) for text in paragraphs) or "No problems found."


def _conflict_p_value(z: Array, prior_variance: float, slack: float) -> float:
    """How often the prior itself would put the posterior mean this far out.

    Under the prior, the posterior mean varies by the variance that the data took away. That also
    exposes a prior so tight that the posterior hardly moved.
    """
    n, d = z.shape
    spreads: Any = np.zeros(d)
    noise = 0.0
    if n > 10:
        spreads = np.linalg.eigvalsh(np.atleast_2d(np.cov(z.T))) if n > 10 * d else z.var(axis=0)
        draws = xr.DataArray(z[None, :, :20], dims=("chain", "draw", "coordinate"))
        ess = min(n, np.nanmean(compat.diagnostic("ess", draws, method="mean")))
        noise = spreads.mean() * (1 / ess + 2 * np.sqrt(2 / (ess * d)))
    variances = np.maximum(prior_variance - spreads, 0) + noise + slack * prior_variance
    scale = variances @ variances / variances.sum()  # Satterthwaite's chi-square.
    return float(chi2.sf(np.sum(z.mean(axis=0) ** 2) / scale, variances.sum() / scale))


def _conflicts(fit: Fitted, coordinates: Array) -> Iterator[Finding]:
    n_matrices, p = fit.factors.shape[1], fit.factors.shape[-1]
    z, p_values = coordinates / fit.sigmas[..., None], []
    typical = np.minimum(np.median(fit.sigmas, axis=0), largest_sigma(fit.centers[0]))
    laws, index = distinct_laws(fit.centers[0], typical)
    variances = [(matched_width(center, sigma) / sigma) ** 2 for center, sigma in laws]
    for i in range(n_matrices):
        # The prior is only nearly isotropic in these coordinates.
        slack = 0.02 * p * typical[i] ** 2
        p_values.append(_conflict_p_value(z[:, i], variances[index[i]], slack))
    worst = int(np.argmin(p_values))
    if (p_value := n_matrices * p_values[worst]) < _CONFLICT_LEVEL:
        conflicting = n_matrices * np.array(p_values) < _CONFLICT_LEVEL
        subject = f"estimate for {fit.keys[worst]}" if conflicting.sum() > 1 else "estimate"
        distance = np.linalg.norm(coordinates[:, worst].mean(axis=0))
        yield Finding(
            "conflict",
            fit.name,
            f"The data disagree with the prior{fit.naming(conflicting)}: the "
            f"{subject} is {distance:.2g} from the center, which sigma={typical[worst]:.2g} would "
            f"allow with probability {p_value:.1g}.",
            "Check the center's values and the order of its variables. Otherwise raise sigma, or "
            "give it a prior, and compare with LKJ using qa.compare_priors.",
        )


def _solver_doubts(fit: Fitted, solved: Any) -> Iterator[Finding]:
    squares, _, residual, gap, _ = solved
    if fit.op.parametrization == "noncentered" and not fit.is_observed:
        if fit.unconstrained is not None:
            lengths = fit.sigmas**2 * np.sum(fit.unconstrained**2, axis=-1)
            passed, verb = lengths > squares * (1 + 1e-4) + 1e-8, "passed"
        else:
            # Without the sampler's coordinates: is there a longer geodesic that it could have used?
            rival_weight = np.exp(-gap * (2 * np.sqrt(squares) + gap) / (2 * fit.sigmas**2))
            passed, verb = (gap > 0) & (rival_weight > _HARMLESS_SHARE), "may have passed"
        if passed.any():
            yield Finding(
                "cut_locus",
                fit.name,
                f"{passed.any(axis=1).sum()} of {len(passed)} draws checked"
                f"{fit.naming(passed.any(axis=0))} {verb} the point where "
                "the non-centered form stops being one-to-one (the cut locus), so they get too "
                "much weight.",
                'Use parametrization="chart", which is exact there, or a smaller sigma.',
            )
    elif (doubtful := (gap > 0) | ~(residual < 1e-3)).any():
        yield Finding(
            "distance",
            fit.name,
            f"In {doubtful.any(axis=1).sum()} of {len(doubtful)} draws checked"
            f"{fit.naming(doubtful.any(axis=0))}, the distance to "
            "the center had several local solutions or did not converge, so the density may be "
            "off.",
            "This happens when both matrices are nearly singular and far apart. Drop a redundant "
            "variable, or use a center that is nearer the data or less extreme.",
        )


def _excess(fit: Fitted, center: Array, sigma: float, n_nodes: int) -> float:
    p, scale = len(center), np.asarray(sigma)
    if not fit.learns_center:
        return tables.tabulated_excess(tables.sigma_table(center, n_nodes), scale, p)
    return tables.learned_excess(center, scale, p, n_nodes, lambda *x: log_sphere_mean(*x)[0], np)


def _normalizer_errors(fit: Fitted) -> Iterator[Finding]:
    p = fit.factors.shape[-1]
    if p == 2 or not (fit.learns_center or fit.learns_sigma):
        return
    limit = min(tables.largest_learned_sigma(p), float(np.median(largest_sigma(fit.centers[:, 0]))))
    too_wide = fit.sigmas > limit
    if (share := too_wide.any(axis=1).mean()) > _HARMLESS_SHARE:
        yield Finding(
            "normalizer",
            fit.name,
            f"In {share:.0%} of the draws sigma is above {limit:.2g}"
            f"{fit.naming(too_wide.any(axis=0))}, where the normalizing "
            "constant is only an upper bound, so large values of sigma get too little weight.",
            "Give sigma a prior that stays below that, or model these matrices with LKJ.",
        )
        return
    used = fit.op.normalizer_nodes or tables.default_nodes(p)
    finer = max(used * 4, tables.default_nodes(p) * (24 if p <= 10 else 6))
    errors = []
    for draw in np.linspace(0, len(fit.sigmas) - 1, _NORMALIZER_DRAWS).astype(int):
        laws, index = distinct_laws(fit.centers[draw], fit.sigmas[draw])
        by_law = np.array([_excess(fit, *law, used) - _excess(fit, *law, finer) for law in laws])
        errors.append(by_law[index].sum())
    # Reweighting by exp(error) moves no posterior mean by more than about sd(error) of its own sd.
    if (shift := np.std(errors, ddof=1)) > _HARMLESS_SHIFT:
        yield Finding(
            "normalizer",
            fit.name,
            "The error of the normalizing constant could move the learned center or sigma by "
            f"{shift:.2g} posterior standard deviations.",
            f"Sample again with normalizer_nodes={finer}.",
        )


def _divergences(fits: list[Fitted], count: int) -> Iterator[Finding]:
    curable = [
        fit
        for fit in fits
        if fit.op.parametrization == "chart"
        and not fit.is_observed
        and (fit.learns_sigma or np.linalg.cond(fit.centers[0]).max() ** 2 > _STRONG_CONDITION)
    ]
    for fit in curable:
        cause = (
            "a learned sigma makes a funnel"
            if fit.learns_sigma
            else "its center is strongly correlated"
        )
        yield Finding(
            "divergences",
            fit.name,
            f"The sampler diverged {count} times, probably because {cause}.",
            'Declare it with parametrization="noncentered", which has the same posterior.',
        )
    if not curable:
        yield Finding(
            "divergences",
            "the model",
            f"The sampler diverged {count} times; non-centering a QA prior is unlikely to help.",
            "Raise target_accept, and look for funnels among the other variables.",
        )


def check(idata: Any, model: pm.Model | None = None) -> Findings:
    """Look for problems with every QA variable of a fitted model, and say what to do.

    It covers prior-data conflict, doubtful distances, non-centered draws past the cut locus, the
    error of a learned normalizer, and divergences. It reads up to 1,000 evenly spaced draws, and
    does not replace R-hat and ESS. Components of a ``pm.Mixture`` are not examined.

    Returns a list of ``(kind, variable, message, advice)`` that prints as a report.
    """
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("model is needed to know the priors. Call qa.check(idata, model).")
    fits = list(fitted_variables(idata, pm.modelcontext(model)))
    if not fits:
        raise ValueError("model has no QACorrGaussian, QACorrCholesky or QACholeskyCov to check.")
    findings = Findings()
    for fit in fits:
        findings += _conflicts(fit, log_coordinates(fit.centers, fit.factors))
        findings += _solver_doubts(
            fit, solution(fit.factors, fit.centers, FULL_TOLERANCE, AUTOMATIC)
        )
        findings += _normalizer_errors(fit)
    stats = compat.group(idata, "sample_stats")
    if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
        findings += _divergences(fits, count)
    return findings
