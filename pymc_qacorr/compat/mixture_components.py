"""``pm.Mixture`` knows only PyMC's own transforms, and offers no look at its components."""

from collections.abc import Callable

from pymc.distributions.mixture import MixtureRV
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.compat.transform import Chart


def plain_chart_of(rv: Tensor) -> Chart | None:
    """None unless `rv` is ours, or a mixture of ours with one chart.

    PyMC's own dispatch is not asked about its distributions, since it may warn.
    """
    op = rv.owner and rv.owner.op
    if isinstance(op, MixtureRV):
        charts = set(map(plain_chart_of, rv.owner.inputs[2:]))
        return charts.pop() if len(charts) == 1 else None
    is_ours = type(op).__module__.startswith("pymc_qacorr.")
    transform = default_transform_dispatch(op, rv) if is_ours else None
    return transform.plain(rv) if isinstance(transform, Chart) else None


def teach_mixtures(check: Callable[[list[Tensor]], None]) -> None:
    """Give a mixture of ours its chart, and `check` the components whenever one is made."""
    pymc_transform = default_transform_dispatch.dispatch(MixtureRV)
    pymc_make_node = MixtureRV.make_node

    @default_transform_dispatch.register(MixtureRV)
    def _transform(op: Op, rv: Tensor) -> Transform | None:
        # The plain chart even for non-centered components: there is no one center to step from.
        return plain_chart_of(rv) or pymc_transform(op, rv)

    def make_node(self: Op, *inputs: Tensor) -> Apply:
        check(list(inputs[2:]))
        return pymc_make_node(self, *inputs)

    MixtureRV.make_node = make_node
