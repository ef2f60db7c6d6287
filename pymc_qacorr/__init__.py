"""Priors for correlation matrices that can be centered anywhere, for PyMC.

The names below are the public API. Submodules are internal and may change.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from pymc_qacorr import moved  # noqa: F401

if TYPE_CHECKING:
    from pymc_qacorr import math
    from pymc_qacorr.checks.check import check
    from pymc_qacorr.distributions.adaptive import AdaptiveCholeskyCov, AdaptiveCorr
    from pymc_qacorr.distributions.constrained import ConstrainedCorr
    from pymc_qacorr.distributions.covariance import QACholeskyCov
    from pymc_qacorr.distributions.lkj import LKJCorrMatrix
    from pymc_qacorr.distributions.normal_rows import MvNormalRows
    from pymc_qacorr.distributions.qa import QACorrCholesky, QACorrGaussian, QACorrStudentT
    from pymc_qacorr.distributions.sample_correlations import SampleCorrelations
    from pymc_qacorr.exceptions import AccuracyWarning, RepairWarning
    from pymc_qacorr.geometry.chart import from_chart, to_chart
    from pymc_qacorr.geometry.curvature import scalar_curvature
    from pymc_qacorr.geometry.geodesics import exp_map, geodesic, log_map
    from pymc_qacorr.geometry.mean import frechet_mean
    from pymc_qacorr.geometry.metric import align, distance
    from pymc_qacorr.geometry.volume import log_chart_volume
    from pymc_qacorr.inputs.conversion import as_correlation
    from pymc_qacorr.laws.density import logpdf
    from pymc_qacorr.laws.elicitation import (
        prior_intervals,
        sigma_from_interval,
        sigma_from_sample_size,
        sigma_matching_lkj,
    )
    from pymc_qacorr.laws.fitting.mixture import fit_mixture
    from pymc_qacorr.laws.fitting.single import fit
    from pymc_qacorr.laws.normalizer.estimate import log_normalizer
    from pymc_qacorr.laws.sampling.draws import rvs
    from pymc_qacorr.models.comparison import compare_priors
    from pymc_qacorr.models.correlation import correlation_model
    from pymc_qacorr.models.pooling import pooling_model
    from pymc_qacorr.one_call.calls import correlate, pool
    from pymc_qacorr.plots.distances import plot_distance
    from pymc_qacorr.plots.forest import plot_studies
    from pymc_qacorr.plots.heatmap import plot_heatmap
    from pymc_qacorr.plots.network import plot_network
    from pymc_qacorr.plots.pair_grid import plot_pairs
    from pymc_qacorr.reports.heterogeneity import heterogeneity
    from pymc_qacorr.reports.paths import path_draws, paths
    from pymc_qacorr.reports.summary import pair_draws, summary
    from pymc_qacorr.tables.reader import read_correlations
    from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform
else:

    def __getattr__(name: str) -> object:
        """Load a public name on first use, from the module that its import above names."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        nodes = ast.walk(ast.parse(Path(__file__).read_bytes()))
        imports = (node for node in nodes if isinstance(node, ast.ImportFrom))
        home = next(x.module for x in imports if name in (alias.name for alias in x.names))
        if home == __name__:
            return import_module(f"{home}.{name}")
        return globals().setdefault(name, getattr(import_module(home), name))

    def __dir__() -> list[str]:
        return [*__all__, *(name for name in globals() if name.startswith("__"))]


__version__ = "0.5.0.dev0"

__all__ = [
    "AccuracyWarning",
    "AdaptiveCholeskyCov",
    "AdaptiveCorr",
    "ConstrainedCorr",
    "LKJCorrMatrix",
    "MvNormalRows",
    "NormalizedCholeskyTransform",
    "QACholeskyCov",
    "QACorrCholesky",
    "QACorrGaussian",
    "QACorrStudentT",
    "RepairWarning",
    "SampleCorrelations",
    "align",
    "as_correlation",
    "check",
    "compare_priors",
    "correlate",
    "correlation_model",
    "distance",
    "exp_map",
    "fit",
    "fit_mixture",
    "frechet_mean",
    "from_chart",
    "geodesic",
    "heterogeneity",
    "log_chart_volume",
    "log_map",
    "log_normalizer",
    "logpdf",
    "math",
    "pair_draws",
    "path_draws",
    "paths",
    "plot_distance",
    "plot_heatmap",
    "plot_network",
    "plot_pairs",
    "plot_studies",
    "pool",
    "pooling_model",
    "prior_intervals",
    "read_correlations",
    "rvs",
    "scalar_curvature",
    "sigma_from_interval",
    "sigma_from_sample_size",
    "sigma_matching_lkj",
    "summary",
    "to_chart",
]
