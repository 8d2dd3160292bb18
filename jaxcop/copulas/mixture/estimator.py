"""Fitting a mixture of parametric pair-copulas."""

import itertools
from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.estimator import NoFixedForm, PairEstimator
from jaxcop.copulas.mixture.em import Problem, climb, e_step, m_step
from jaxcop.copulas.mixture.model import Mixture
from jaxcop.copulas.parametric.catalogue import FamilyName, family_named
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.likelihood import starting_values, tabulated_columns
from jaxcop.copulas.parametric.rotation import ROTATIONS, unrotated
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.core.estimator import Maximand
from jaxcop.core.fit import CRITERIA, Criterion, Fit, penalty
from jaxcop.core.model import AnyModel
from jaxcop.core.module import assemble, replace
from jaxcop.core.slots import search_scale
from jaxcop.core.status import status_of
from jaxcop.dependence.concordance import sample_tau
from jaxcop.dependence.sample import Sample
from jaxcop.dependence.ties import with_joint_ties_spread
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.newton import Optimum
from jaxcop.numerics.starts import first_best, merit
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_choice, check_count, check_number
from jaxcop.runtime.tracing import take

_STARTS_AT_ONCE = 32


@final
class MixtureFit(Fit[Mixture]):
    """A `MixtureFit` is a `Fit` of a mixture.

    ``fit.model.responsibilities(u)`` tells which component each row belongs to.

    Attributes
    ----------
    path
        The log-likelihood, with any penalty, at each step of the winning run, and its last value from then on.
    """

    path: Array = None  # type: ignore[assignment]


@final
class MixtureEstimator(PairEstimator[Mixture]):
    """Fit a `Mixture` by penalised likelihood: EM, finished by Newton's method, from several starts.

    On ranks the likelihood has no upper bound, so each component stays in its family's box. With ``penalty=0``, no
    step lowers the likelihood, the result is never worse than the best component alone, and a weight may end at
    exactly 0. Such a fit often spends a component on a few rows, and then predicts poorly.

    Parameters
    ----------
    components
        Family names or classes, each alone or with a rotation, as in ``("gumbel", 180)``.
    criterion
        "aic", "aicc", "bic" or "caic" to choose among all subsets of up to 6 components; by default all are kept.
    starts
        How many starting points to try. They are fixed, so the fit is repeatable.
    rotations
        Where Kendall's tau is negative, turn the one-tailed components by 90 and by 270 degrees, and keep the better.
    penalty
        It acts like so many extra observations per component, which keeps a component from collapsing onto a few
        points. 0 gives the paper's plain maximum likelihood.
    """

    _families: tuple[type[Family], ...] = eqx.field(static=True)
    _turns: tuple[int, ...] = eqx.field(static=True)
    criterion: Criterion | None = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    rotations: bool = eqx.field(static=True)
    penalty: float = eqx.field(static=True)

    def __init__(
        self,
        components: Sequence[FamilyName | tuple[FamilyName, int]] | FamilyName = (
            "clayton",
            "frank",
            "gumbel",
            "student",
        ),
        criterion: Criterion | None = None,
        starts: int = 7,
        rotations: bool = True,
        penalty: float = 10.0,
    ) -> None:
        listed = [components] if isinstance(components, str | type) else components
        pairs = [entry if isinstance(entry, tuple | list) else (entry, 0) for entry in listed]
        self._families = tuple(family_named(name) for name, _ in pairs)
        self._turns = tuple(turn for _, turn in pairs)
        for family, turn in zip(self._families, self._turns, strict=True):
            check_choice(turn, f"The rotation of {family.name}", ROTATIONS if family._rotatable() else (0,))
        check_choice(criterion, "criterion", (None, *CRITERIA))
        check_count(len(pairs), "The number of components", 1, 6 if criterion else 24)
        if not any(family.parameters for family in self._families):
            raise ValueError("A mixture needs a component other than independence.")
        self.criterion = criterion
        self.starts = check_count(starts, "starts", 1, 1000)
        self.rotations = bool(rotations)
        self.penalty = check_number(penalty, "penalty", 0, 1e6)

    @property
    def components(self) -> tuple:
        listed = zip(self._families, self._turns, strict=True)
        return tuple((family, turn) if turn else family for family, turn in listed)

    @property
    def maximises(self) -> Maximand:
        return "penalised" if self.penalty else "joint"

    def with_penalty(self, model: AnyModel) -> AnyModel:
        def marked(part: object) -> object:
            return replace(part, penalty=self.penalty) if isinstance(part, Mixture) else part

        return jax.tree.map(marked, model, is_leaf=lambda part: isinstance(part, Mixture))

    def _prior(self, kept: Array, dtype: np.dtype) -> Array | None:
        return self.penalty * kept.astype(dtype) if self.penalty else None

    def fit_one(self, sample: Sample, /) -> Fit:
        dtype = sample.dtype
        size = len(self._families)
        tau = sample_tau(sample)
        columns = tabulated_columns(with_joint_ties_spread(sample))
        turnable = np.array([family._rotatable() for family in self._families])
        costs = np.array([len(family.parameters) + 1 for family in self._families], dtype)
        design = [part.astype(dtype) for part in starting_points(self._families, self.starts, bool(self.criterion))]
        negative = (tau < 0) & (self.rotations and bool(turnable.any()))

        owner = np.repeat(np.arange(size), costs.astype(int) - 1)

        def on_side(side: Array) -> tuple[Array, tuple]:
            """Return the merit and the result of each start, with the components turned to this side."""
            turns = (np.array(self._turns, np.int32) + turnable * negative * (90 + 180 * side)) % 360
            problem = Problem(self._families, [unrotated(*columns, turn) for turn in turns], sample.weights)

            def at(taus: Array) -> Array:
                signed = jnp.where(turns % 180 == 0, taus, -taus)
                parts = [
                    starting_values([f], jnp.int32(0), signed[k])[: len(f.parameters)]
                    for k, f in enumerate(self._families)
                ]
                return search_scale(jnp.concatenate(parts), problem.bounds()[2])

            alone = m_step(problem, at(jnp.full(size, tau)), jnp.ones((size, len(sample.weights)), dtype), 60)[0]
            logliks_alone = matmul(jnp.stack(problem.logs(alone)), sample.weights)
            leader = jnp.argmax(logliks_alone)

            def attempt(weights: Array, taus: Array, kept: Array) -> tuple[Array, tuple]:
                x = jnp.where(jnp.isnan(taus)[owner], alone, at(jnp.nan_to_num(taus) * jnp.where(tau < 0, -1, 1)))
                prior = self._prior(kept, dtype)
                optimum = climb(problem._replace(prior=prior), x, weights, kept)
                cost = penalty(self.criterion or "loglik", jnp.sum(jnp.where(kept, costs, 0)) - 1, sample.nobs)
                if prior is None:
                    return merit(optimum) - cost / 2, (optimum, kept, turns)
                # Measured from its highest value, the penalty favours no subset and no side.
                highest = jnp.sum(prior * (logliks_alone / sample.nobs - jnp.log(kept.sum().astype(dtype))))
                return merit(optimum) - highest - cost / 2, (optimum, kept, turns)

            rows: tuple = (*design, design[0] > 0)
            if self.criterion is None and not self.penalty:
                only_leader = (jnp.arange(size) == leader).astype(dtype)
                lone: tuple = (only_leader, np.full(size, np.nan, dtype), np.ones(size, bool))
                rows = tuple(jnp.concatenate([many, one[None]]) for many, one in zip(rows, lone, strict=True))
            return each(attempt, *rows, width=_STARTS_AT_ONCE)

        sides = np.arange(2 if self.rotations and turnable.any() else 1, dtype=np.int32)
        merits, results = each(on_side, sides, count=1 + negative)
        merits = jnp.where(sides[:, None] <= negative, merits, -jnp.inf)
        optimum, kept, turns = take(results, jnp.divmod(first_best(merits.ravel()), merits.shape[1]))
        blanks = tuple(
            SelectedPair((f,), jnp.int32(0), turns[k], jnp.zeros(1, dtype)) for k, f in enumerate(self._families)
        )
        blank = assemble(Mixture, components=blanks, weights=None, chosen=kept if self.criterion else None)
        return _result(blank, blanks, sample, optimum)


def refit_mixture(mixture: Mixture, sample: Sample) -> Fit:
    """Climb from its present parameters."""
    dtype = sample.dtype
    forms = [SelectedPair.of(c, (type(c),), dtype) if isinstance(c, Family) else c for c in mixture.components]
    pairs = [form for form in forms if isinstance(form, SelectedPair) and len(form.families) == 1]
    if len(pairs) < len(forms):
        raise NoFixedForm("Only a mixture of parametric families can be refitted in turn. Use jc.JointEstimator.")
    problem = _problem(pairs, with_joint_ties_spread(sample))
    x = jnp.concatenate([pair.values[: len(pair.families[0].parameters)] for pair in pairs])
    optimum = climb(problem, search_scale(x, problem.bounds()[2]), mixture.weights, jnp.asarray(mixture.kept))
    return _result(mixture, pairs, sample, optimum).plain()


def _problem(pairs: Sequence[SelectedPair], sample: Sample) -> Problem:
    columns = tabulated_columns(sample)
    families = tuple(pair.families[0] for pair in pairs)
    return Problem(families, [unrotated(*columns, pair.rotation) for pair in pairs], sample.weights)


def _result(blank: Mixture, pairs: Sequence[SelectedPair], sample: Sample, optimum: Optimum) -> Fit:
    """Its log-likelihood is of the rows as they were given, and has no penalty."""
    size = len(pairs)
    problem = _problem(pairs, sample)
    values = search_scale(optimum.x[:-size], problem.bounds()[2])
    weights = optimum.x[-size:] / optimum.x[-size:].sum()
    loglik, _ = e_step(problem, optimum.x[:-size], weights)
    parts = zip(blank.components, problem.split(values), strict=True)
    components = tuple(pair.with_values(own if len(own) else jnp.zeros(1, own.dtype)) for pair, own in parts)
    model = replace(blank, components=components, weights=weights)
    slots = model.slots(values.dtype)
    at_bound = jnp.any(slots.used & model._on_bound(slots))
    fit = Fit(model, loglik, problem.counts.sum(), status=status_of(optimum._replace(at_bound=at_bound)))
    return assemble(MixtureFit, **vars(fit), path=optimum.path)


def starting_points(families: Sequence[type[Family]], starts: int, subsets: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give each start's weights, and each component's Kendall's tau along the sign of the data's: NaN for its fit
    alone.

    After the even start, each gives one component a small weight far from the others, since rival optima differ in
    which component takes up a small cluster of rows. With ``subsets``, every subset gets its share of these.
    """
    size = len(families)
    two_sided = [k for k, family in enumerate(families) if family.parameters and not family._rotatable()]
    movable = [k for k, family in enumerate(families) if family.parameters]
    outliers = [(k, -0.6) for k in two_sided] + [(k, 0.9) for k in movable] + [(k, 0.05) for k in movable]
    design = [(np.ones(size), np.full(size, np.nan))]
    for k, tau in outliers:
        alone = np.arange(size) == k
        design.append((np.where(alone, 0.4 if tau == 0.05 else 0.1, 1.0), np.where(alone, tau, np.nan)))
    for i in range(len(design), starts):
        spread = i * np.sqrt(np.arange(2 * size) * 4 + 2.0 + np.pi) % 1
        lowest = np.where(np.isin(np.arange(size), two_sided), -0.9, 0)
        design.append((0.05 + spread[:size] ** 2, lowest + (0.93 - lowest) * spread[size:]))
    masks = itertools.product((1, 0), repeat=size) if subsets else [(1,) * size]
    rows = {}
    for mask in map(np.array, masks):
        for weights, taus in design[: starts if mask.sum() > 1 else mask.sum()]:
            row = weights * mask / np.sum(weights * mask), np.where(mask, taus, np.nan)
            rows[np.array(row).tobytes()] = row
    return tuple(np.array(column) for column in zip(*rows.values(), strict=True))  # type: ignore[return-value]
