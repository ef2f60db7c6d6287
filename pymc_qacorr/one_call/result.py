"""What `correlate` and `pool` return."""

import html
import textwrap
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NoReturn

import cloudpickle
import pandas as pd

from pymc_qacorr.checks.findings import Findings
from pymc_qacorr.compat.traces import Trace
from pymc_qacorr.fits.fit import Fit, Sampled, decode
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.reports.summary import summary

#: A longer table is cut short, and one of groups gives way to their population's.
_MOST_ROWS = 45
_WHERE_THE_TRACE_IS = "PyMC and ArviZ take result.idata, and qa.summary(result) is its table."
_POOLINGS = {
    "partial": "which borrow strength from each other",
    "none": "each with a matrix of its own",
    "complete": "which share one matrix",
}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _what_was_fitted(fit: Fit) -> str:
    if fit.rows is None:
        studies = fit.studies["r"]
        moderators = [] if studies.moderators is None else list(studies.moderators.columns)
        text = (
            f"Correlations of {len(studies.labels)} variables, pooled over {len(studies.keys):,} "
        )
        text += "studies" + " and corrected for unreliability" * (studies.attenuation is not None)
        return text + (f", at the means of {listing(moderators)}." if moderators else ".")
    record, n_ordinal = fit.rows.record, int(fit.rows.is_ordinal().sum())
    text = f"Correlations of {len(record.variables)} variables"
    text += f" ({n_ordinal} ordinal)" * bool(n_ordinal) + f" in {_counted(record.n_kept, 'row')}"
    text += f" of {record.n_given:,} (the rest have no value)" * (record.n_kept < record.n_given)
    text += f", adjusted for {listing(list(map(str, record.covariates)))}" * bool(record.covariates)
    if record.group_dim is not None:
        groups = _counted(len(record.groups), "group")
        text += f", within {groups} of {record.group_dim!r}, {_POOLINGS[record.pooling]}"
    return text + "." + f" The rows are in clusters of {record.clusters!r}." * bool(record.clusters)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Sampled):
    """A fitted ready model. It prints as a report, and every report and plot takes it."""

    findings: Findings

    def _report(self) -> tuple[str, pd.DataFrame, str]:
        """The text before the table, the table, and the text after it."""
        fit, notes = decode(self.idata), []
        name = fit.named(None)
        if fit.has("population") and fit.draws[name][0, 0].size > 3 * _MOST_ROWS:
            name = "population"
            notes.append("The table is their population's; qa.summary(result) has each group's.")
        table = summary(self.idata, name)[["mean", "sd", "lower", "upper"]].round(3)
        if len(table) > _MOST_ROWS:
            notes.append("The table is cut short; qa.summary(result) has all its rows.")
        runs = f"{_counted(fit.shape[0], 'chain')} of {_counted(fit.shape[1], 'draw')}"
        notes.append(f"Means and 90% intervals, from {runs}.")
        found = [f"{x.variable}: {x.message} {x.advice}" for x in self.findings]
        verdict = "\n\n".join(textwrap.fill(x, 88) for x in found or ["No problems found."])
        return textwrap.fill(" ".join([_what_was_fitted(fit), *notes]), 88), table, verdict

    def __repr__(self) -> str:
        head, table, verdict = self._report()
        return "\n\n".join([head, table.to_string(max_rows=_MOST_ROWS), verdict])

    def _repr_html_(self) -> str:
        head, table, verdict = self._report()
        before, *after = (f"<p>{html.escape(x)}</p>" for x in (head, *verdict.split("\n\n")))
        return "\n".join([before, table.to_html(max_rows=_MOST_ROWS), *after])

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A result has no {name!r}. {_WHERE_THE_TRACE_IS}")

    def __getitem__(self, name: object) -> NoReturn:
        raise TypeError(f"A result has no {name!r}. {_WHERE_THE_TRACE_IS}")

    def __reduce__(self) -> tuple[Any, ...]:
        model = cloudpickle.dumps(self.model)
        return restored, (self.idata, self.findings, model, _releases())


def _releases() -> list[str]:
    return [version(name) for name in ("pymc_qacorr", "pymc", "pytensor")]


def restored(idata: Trace, findings: Findings, model: bytes, releases: list[str]) -> Result:
    """A pickled result. Its model holds private parts, which only the same releases can read."""
    return Result(idata, cloudpickle.loads(model) if releases == _releases() else None, findings)
