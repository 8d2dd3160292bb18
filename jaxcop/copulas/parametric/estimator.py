"""Choosing a parametric family for a pair."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.copulas.parametric import DEFAULT_FAMILIES, families_named, in_standard_order
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.likelihood import fit_candidate, tabulated_columns
from jaxcop.copulas.parametric.selected import SelectedPair, width_of
from jaxcop.core.estimator import PairEstimator
from jaxcop.core.fit import CRITERIA, Fit, penalty
from jaxcop.core.sample import Sample
from jaxcop.core.status import Status
from jaxcop.dependence.concordance import sample_tau
from jaxcop.numerics.probability import select
from jaxcop.runtime.messages import check_choice


class ParametricEstimator(PairEstimator):
    """Fit each candidate family to a pair, and keep the best.

    Parameters
    ----------
    families
        Names or family classes, or "all" for the twelve that are built in.
    criterion
        "aic", "aicc", "bic", "caic" or "loglik".
    method
        "mle" for maximum likelihood, or "itau" to invert Kendall's tau (Student's df is then found by likelihood).
    rotations
        Try both rotations that agree with the sign of tau; otherwise only rotation 0.

    Examples
    --------
    >>> u = jc.Gumbel(2.0, rotation=270).sample(jax.random.key(0), 500)
    >>> model = jc.ParametricEstimator().fit(u).model
    >>> model.name, model.rotation
    ('gumbel', 270)
    """

    families: tuple[type[Family], ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    rotations: bool = eqx.field(static=True)

    def __init__(
        self, families: Any = DEFAULT_FAMILIES, criterion: str = "aic", method: str = "mle", rotations: bool = True
    ) -> None:
        check_choice(criterion, "criterion", CRITERIA)
        check_choice(method, "method", ("mle", "itau"))
        check_choice(rotations, "rotations", (True, False))
        self.families = in_standard_order(families_named(families))
        self.criterion, self.method, self.rotations = criterion, method, bool(rotations)
        unidentified = [f.name for f in self.families if f.parameters and not f.identified_by_tau()]
        if method == "itau" and unidentified:
            raise ValueError(f'Tau does not identify {", ".join(unidentified)}. Leave them out, or use method="mle".')

    @property
    def _likelihood(self) -> str | None:
        return "joint" if self.method == "mle" else None

    def _fit(self, sample: Sample) -> Fit:
        columns, tau, n = tabulated_columns(sample), sample_tau(sample), sample.nobs
        empty = jnp.zeros(width_of(self.families), sample.dtype)

        def challenge(best: Fit, row: Array) -> tuple[Fit, None]:
            index, turns, survival, count = row
            candidate = SelectedPair(self.families, index, turns * (tau < 0) * 90 + survival * 180, empty)
            to_beat, cost = best.criterion(self.criterion), penalty(self.criterion, count.astype(sample.dtype), n)
            fit = fit_candidate(candidate, columns, sample.weights, tau, self.method == "itau", (cost - to_beat) / 2)
            return select(fit.criterion(self.criterion) < to_beat, fit, best), None

        nothing = SelectedPair(self.families, jnp.int32(0), jnp.int32(0), empty + jnp.nan)
        worst = Fit(nothing, 0 * n - jnp.inf, n, 0, Status.DEGENERATE)
        return lax.scan(challenge, worst, jnp.asarray(self._candidates()))[0]

    def _candidates(self) -> np.ndarray:
        rows = []
        for index, family in enumerate(self.families):
            turns = self.rotations and family.rotatable()
            rows += [(index, turns, survival, len(family.parameters)) for survival in range(1 + turns)]
        return np.array(rows, np.int32)
