"""Fitting a score-driven pair."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.dynamic.gas import Gas, Scaling, checked_family, parameters_of
from jaxcop.copulas.dynamic.links import link_of
from jaxcop.copulas.estimator import PairEstimator
from jaxcop.copulas.parametric.catalogue import FamilyName
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.likelihood import tabulated_columns
from jaxcop.core.fit import Fit
from jaxcop.core.module import assemble
from jaxcop.core.status import Status, flagged, status_of
from jaxcop.dependence.concordance import sample_tau
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import log, tiny
from jaxcop.numerics.filters import Filter, Formula, quadratic
from jaxcop.numerics.newton import Optimum, Quadratic, maximize
from jaxcop.numerics.starts import best_from

_STARTS = ((0.015, 0.97), (0.05, 0.5))
"""The share of a surprise that is learnt in a day, and beta: for a long memory and for a short one."""
_GENTLE_ABOVE = np.array([np.inf, 0.002, np.inf, np.inf])
"""At alpha = 0 nothing depends on beta, so a search that leaps there cannot find its way back."""


@final
class GasEstimator(PairEstimator[Gas]):
    """Fit a `Gas` pair by maximum likelihood, to rows in order of time.

    A filter that does not forget its start has the status "unstable".

    Parameters
    ----------
    family
        "student", or a family with one parameter. "gaussian", "student" and "frank" allow dependence of either sign.
    rotation
        For the other families.
    scaling
        As in `Gas`.
    """

    family: type[Family] = eqx.field(static=True)
    rotation: int = eqx.field(static=True)
    scaling: Scaling = eqx.field(static=True)

    def __init__(self, family: FamilyName = "gaussian", rotation: int = 0, scaling: Scaling = "unit") -> None:
        self.family = checked_family(family, rotation, scaling)
        self.rotation = int(rotation)
        self.scaling = scaling

    rows_are_ordered = True
    maximises = "joint"

    def fit_one(self, sample: Sample, /) -> Fit[Gas]:
        u, v = tabulated_columns(sample)
        real = sample.weights > 0
        boxes = [[-1 / end for end in own.box] if own.reciprocal else own.box for own in parameters_of(self.family)]
        lower, upper = jnp.asarray(np.transpose(boxes), sample.dtype)
        places = tuple(range(len(lower)))

        def advance(states: Array, *x: Array) -> Array:
            model = self._model_at(*x)
            return jnp.where(real, model.following(states, model.observed(u, v)), states)

        def term(states: Array, *tail: Array) -> Array:
            return sample.weights * self._model_at(*lower[:3], *tail).copula_at(states).pair_log_density(u, v)

        def states_at(x: Array) -> Array:
            model = self._model_at(*x)
            return model.filtered(model.observed(u, v), real)[0]

        formulas = Filter(Formula(lambda level: level, (0,)), Formula(advance, places), Formula(term, places[3:]))

        def evaluate(x: Array, floor: Array | None = None) -> Quadratic:
            return quadratic(formulas, states_at(x), x, floor)

        def search(start: Array, known: Array | None) -> Optimum:
            options = {
                "screened": evaluate,
                "known": known,
                "gentle_above": _GENTLE_ABOVE[: len(start)].astype(start.dtype),
            }
            return maximize(evaluate, start, lower, upper, size=sample.nobs, max_steps=150, **options)  # type: ignore[arg-type]

        optimum = best_from(search, self._starts(sample))
        states = states_at(optimum.x)
        memory = jax.jvp(lambda states: advance(states, *optimum.x), (states,), (jnp.ones_like(states),))[1]
        remembers = sample.total(log(jnp.abs(memory) + tiny(memory.dtype))) >= 0
        status = flagged(status_of(optimum), remembers, Status.UNSTABLE)
        return Fit(self._model_at(*optimum.x), optimum.value, sample.nobs, status=status)

    def _model_at(self, level: Array, alpha: Array, beta: Array, *tail: Array) -> Gas:
        form = {"family": self.family, "rotation": self.rotation, "scaling": self.scaling}
        return assemble(Gas, level=level, alpha=alpha, beta=beta, df=-1 / tail[0] if tail else None, **form)

    def _starts(self, sample: Sample) -> Array:
        tau = sample_tau(sample) * (-1 if self.rotation % 180 else 1)
        first, *rest = self.family.start(jnp.clip(tau, 0.02 if self.family._rotatable() else -0.9, 0.9))
        level = link_of(self.family).state_at(jnp.asarray(first, sample.dtype))
        tail = [jnp.asarray(-1 / df, sample.dtype) for df in rest]
        model = self._model_at(level, level, level, *tail)
        scores = model.score(level + 0 * sample.weights, model.observed(sample.u[0], sample.u[1]))
        information = sample.total(scores**2) / sample.nobs
        return jnp.array([[level, jnp.minimum(share / information, 0.5), beta, *tail] for share, beta in _STARTS])
