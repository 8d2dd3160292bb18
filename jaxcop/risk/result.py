"""The result of `forecast_risk`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.status import Status, describe_failures
from jaxcop.core.summary import Summary
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.measures import Risk
from jaxcop.risk.settings import Position, loss_sign

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """It holds forecasts for a run of days. VaR and ES are positive losses in the units of the returns.

    Many portfolios add a leading axis to every array but ``status``; index the forecast to get one of them.

    Attributes
    ----------
    var, es, var_stderr, es_stderr
        Of shape (days, levels), and NaN on a day whose window failed. See `Risk` for these and their relatives.
    realized
        The portfolio's return over the horizon that begins on each day.
    status
        Each day's `Status` code: the worst of its margins' and its copula's. It is "at bound" only where a bound or a
        floor decides the figures.
    next_day
        The `Risk` for the day after the data, whose status is ``next_status``.
    margins, copulas
        Batches of the fits used on each day, with the next day's last.
    """

    var: np.ndarray
    es: np.ndarray
    var_stderr: np.ndarray
    es_stderr: np.ndarray
    contributions: np.ndarray | None
    var_interval: np.ndarray | None
    es_interval: np.ndarray | None
    volatility: np.ndarray
    pit: np.ndarray
    realized: np.ndarray
    status: np.ndarray
    next_day: Risk
    next_status: Status
    dates: "pd.Index | np.ndarray"
    levels: tuple[float, ...]
    side: Position
    horizon: int
    stressed: bool
    assets: Names
    portfolios: tuple | None
    margins: MarginFit | None
    copulas: Fit | None

    @property
    def losses(self) -> np.ndarray:
        """Give the position's realised losses."""
        return loss_sign(self.side) * self.realized

    @property
    def hits(self) -> np.ndarray:
        """Tell whether each day's loss exceeded each VaR."""
        return self.losses[..., None] > self.var

    def __getitem__(self, portfolio: Hashable) -> "Forecast":
        if self.portfolios is None or portfolio not in (*self.portfolios, *range(len(self.portfolios))):
            raise KeyError(f"There is no portfolio {portfolio!r} among {self.portfolios or 'the single one held'}.")
        i = self.portfolios.index(portfolio) if portfolio in self.portfolios else portfolio
        fields = {name: getattr(self, name) for name in (*Risk._fields, "realized", "next_day")}
        return replace(self, portfolios=None, **jax.tree.map(lambda array: array[i], fields))

    def to_frame(self) -> "pd.DataFrame":
        """Give a DataFrame with a row per day, and columns such as ``var_0.01``."""
        import pandas as pd

        if self.portfolios is not None:
            return pd.concat({name: self[name].to_frame() for name in self.portfolios}, names=["portfolio"])
        columns = {"realized": self.realized}
        for i, level in enumerate(self.levels):
            for name in ("var", "es", "var_stderr", "es_stderr"):
                columns[f"{name}_{level:g}"] = getattr(self, name)[:, i]
            for name, ends in (("var", self.var_interval), ("es", self.es_interval)):
                if ends is not None:
                    columns |= {f"{name}_lower_{level:g}": ends[:, i, 0], f"{name}_upper_{level:g}": ends[:, i, 1]}
            columns[f"hit_{level:g}"] = self.hits[:, i]
        return pd.DataFrame(columns | {"pit": self.pit, "status": [str(Status(c)) for c in self.status]}, self.dates)

    def summary(self) -> Summary:
        if self.portfolios is not None:
            rows = [(str(name), *row) for name in self.portfolios for row in self[name].summary().rows]
            first = self[self.portfolios[0]].summary()
            return Summary(first.heading, ("portfolio", *first.columns), rows)
        tested = np.sum(np.isfinite(self.var[:, 0] + self.realized))
        rows = [
            (f"{level:g}", f"{var:.4g}", f"{es:.4g}", str(hits), f"{level * tested:.1f}")
            for level, var, es, hits in zip(self.levels, *self.next_day[:2], self.hits.sum(axis=0), strict=True)
        ]
        heading = [f"{len(self.dates)} forecasts of a {self.side} position over {self.horizon} day(s)"]
        failures = describe_failures(np.append(self.status, self.next_status), "windows")
        return Summary(
            heading + [failures] * bool(failures), ("level", "next VaR", "next ES", "hits", "expected"), rows
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
