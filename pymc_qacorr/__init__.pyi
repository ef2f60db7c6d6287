from . import math
from .checks.check import check
from .distributions.adaptive import AdaptiveCholeskyCov, AdaptiveCorr
from .distributions.constrained import ConstrainedCorr
from .distributions.covariance import QACholeskyCov
from .distributions.lkj import LKJCorrMatrix
from .distributions.normal_rows import MvNormalRows
from .distributions.qa import QACorrCholesky, QACorrGaussian, QACorrStudentT
from .distributions.sample_correlations import SampleCorrelations
from .exceptions import AccuracyWarning, RepairWarning
from .geometry.chart import from_chart, to_chart
from .geometry.curvature import scalar_curvature
from .geometry.geodesics import exp_map, geodesic, log_map
from .geometry.mean import frechet_mean
from .geometry.metric import align, distance
from .geometry.volume import log_chart_volume
from .inputs.conversion import as_correlation
from .laws.density import logpdf
from .laws.elicitation import (
    prior_intervals,
    sigma_from_interval,
    sigma_from_sample_size,
    sigma_matching_lkj,
)
from .laws.fitting.mixture import fit_mixture
from .laws.fitting.single import fit
from .laws.normalizer.estimate import log_normalizer
from .laws.sampling.draws import rvs
from .models.comparison import compare_priors
from .models.correlation import correlation_model
from .models.pooling import pooling_model
from .one_call.calls import correlate, pool
from .plots.distances import plot_distance
from .plots.forest import plot_studies
from .plots.heatmap import plot_heatmap
from .plots.network import plot_network
from .plots.pair_grid import plot_pairs
from .reports.heterogeneity import heterogeneity
from .reports.paths import path_draws, paths
from .reports.summary import pair_draws, summary
from .tables.reader import read_correlations
from .transforms.normalized_cholesky import NormalizedCholeskyTransform

__version__: str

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
