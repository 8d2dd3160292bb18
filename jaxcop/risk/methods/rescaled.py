"""Joint scenarios, scaled towards a forecast for the portfolio itself."""

from typing import final

import equinox as eqx

from jaxcop.copulas.base import RankModel
from jaxcop.core.description import Description
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.risk.methods.contract import Method
from jaxcop.risk.methods.fixed import FixedCopula


@final
class Rescaled(Description):
    """Scale a model's scenarios towards the risk that one volatility model forecasts for the portfolio's own return.

    Pass it to `forecast_risk` as ``copula``. Each day, all of a portfolio's scenarios are multiplied by one factor,
    which moves their ES at 2.5% by ``share`` of the way to that model's. Contributions keep their proportions, and a
    stress scenario takes the factor of the unstressed day.

    Parameters
    ----------
    copula
        What `forecast_risk` takes as ``copula``.
    margins
        The portfolio's volatility model; by default a GJR with skewed t innovations.
    """

    copula: Estimator | Method | RankModel | Fit | str | None = None
    margins: MarginEstimator | None = None
    share: float = eqx.field(static=True, default=0.5)

    def __post_init__(self) -> None:
        model = self.copula.model if isinstance(self.copula, Fit) else self.copula
        if isinstance(model, RankModel):
            object.__setattr__(self, "copula", FixedCopula(model))

    def __check_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise ValueError(f"share must lie in [0, 1], such as 0.5, not {self.share}.")
        if not isinstance(self.margins, MarginEstimator | None):
            raise ValueError(
                f"margins must be a jc.MarginEstimator, such as jc.GarchEstimator(), not {self.margins!r}."
            )
        if isinstance(self.copula, Rescaled):
            raise ValueError("These scenarios are rescaled already. Give the model inside.")
