"""Choosing a parametric family for a pair."""

from collections.abc import Iterable
from functools import partial, reduce
from typing import Literal, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxcop.copulas.estimator import PairEstimator
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.catalogue import (
    DEFAULT_FAMILIES,
    FamilyName,
    families_named,
    in_standard_order,
    with_the_usual,
)
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.likelihood import fit_candidate, tabulated_columns
from jaxcop.copulas.parametric.selected import SelectedPair, width_of
from jaxcop.core.estimator import Maximand
from jaxcop.core.fit import CRITERIA, Criterion, Fit, penalty
from jaxcop.core.module import replace
from jaxcop.core.status import Status
from jaxcop.dependence.concordance import exact_tau, sample_tau
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.probability import select
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.room import scan_first
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import host, pad_rows, take


class _Contest(NamedTuple):
    """What the options decide. As arrays, they let one program serve every choice among some families."""

    candidates: Int[np.ndarray, "candidates 4"]
    """Each one's family, whether it turns with the sign of tau, whether it is a survival copula, and its size."""
    in_use: Array | None
    criterion: Criterion | Array


@final
class ParametricEstimator(PairEstimator[PairCopula]):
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
    criterion: Criterion = eqx.field(static=True)
    method: Literal["mle", "itau"] = eqx.field(static=True)
    rotations: bool = eqx.field(static=True)
    _contest: _Contest | None

    def __init__(
        self,
        families: FamilyName | Iterable[FamilyName] = DEFAULT_FAMILIES,
        criterion: Criterion = "aic",
        method: Literal["mle", "itau"] = "mle",
        rotations: bool = True,
    ) -> None:
        check_choice(criterion, "criterion", CRITERIA)
        check_choice(method, "method", ("mle", "itau"))
        check_choice(rotations, "rotations", (True, False))
        self.families = in_standard_order(families_named(families))
        self.criterion = criterion
        self.method = method
        self.rotations = bool(rotations)
        self._contest = None
        unidentified = [f.name for f in self.families if f.parameters and not f._identified_by_tau()]
        if method == "itau" and unidentified:
            raise ValueError(f'Tau does not identify {", ".join(unidentified)}. Leave them out, or use method="mle".')

    @property
    def maximises(self) -> Maximand:
        return "joint" if self.method == "mle" else "other"

    def fit_one(self, sample: Sample, /) -> Fit:
        if self.method == "itau" and sample.columns.lower is not None:
            raise ValueError('Ties weaken the tau of discrete data, so it cannot be inverted. Use method="mle".')
        columns = tabulated_columns(sample)
        tau = exact_tau(sample) if self.method == "itau" else sample_tau(sample)
        n = sample.nobs
        rows, used, criterion = self._contest or _Contest(self._candidates(self.families), None, self.criterion)
        empty = jnp.zeros(width_of(self.families), sample.dtype)

        def score(fit: Fit) -> Array:
            return penalty(criterion, fit.n_parameters, fit.nobs) - 2 * fit.loglik

        def attempt(families: tuple[type[Family], ...], best: Fit, row: Array) -> Fit:
            """Fit one row of the candidates, whose family is among these."""
            index, turns, survival, count = row
            rotation = turns * (tau < 0) * 90 + survival * 180
            place = index if len(families) > 1 else jnp.int32(0)
            candidate = SelectedPair(families, place, rotation, empty[: width_of(families)])
            to_beat = (penalty(criterion, count.astype(sample.dtype), n) - score(best)) / 2
            fit = fit_candidate(
                candidate, columns, sample.weights, tau, self.method == "itau", to_beat, sample.extent.rows
            )
            values = empty.at[: width_of(families)].set(fit.padded_model.values)
            return replace(fit, padded_model=SelectedPair(self.families, index, rotation, values))

        def better(best: Fit, fit: Fit) -> Fit:
            return select(score(fit) < score(best), fit, best)

        def in_turn(best: Fit, row: Array) -> tuple[Fit, None]:
            return better(best, attempt(self.families, best, row)), None

        nothing = SelectedPair(self.families, jnp.int32(0), jnp.int32(0), empty + jnp.nan)
        best = Fit(nothing, 0 * n - jnp.inf, n, 0, Status.DEGENERATE)
        if not is_wide():
            return scan_first(used, in_turn, best, jnp.asarray(rows))[0]
        # Each family has its own Newton loop, with no switch in it, for all of its rotations.
        for index, family in enumerate(self.families):
            fits = jax.vmap(partial(attempt, (family,), best))(rows[rows[:, 0] == index])
            best = reduce(better, [take(fits, i) for i in range(len(fits))], best)
        return best

    def _with_room(self, dim: int) -> Self:
        families = with_the_usual(self.families)
        rows = self._candidates(families)
        numbers = (host(np.int32(number)) for number in (len(rows), CRITERIA.index(self.criterion)))
        contest = _Contest(pad_rows(rows, 2 * len(families), 0), *numbers)
        return replace(self, families=families, criterion="aic", rotations=True, _contest=contest)

    def _without_room(self, model: SelectedPair, dim: int) -> SelectedPair:
        return model._among(self.families)

    def _candidates(self, families: tuple[type[Family], ...]) -> np.ndarray:
        """List its candidates, with each family's place among these."""
        rows = []
        for family in self.families:
            turns = self.rotations and family._rotatable()
            rows += [(families.index(family), turns, survival, len(family.parameters)) for survival in range(1 + turns)]
        return np.array(rows, np.int32)
