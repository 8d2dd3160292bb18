"""The base class of parametric pair-copulas."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.rotation import ROTATIONS, Rotated, mirrored
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Slots, assemble, dtype_of, replace, show
from jaxcop.numerics.elementary import at_least, at_most
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import cast, default_float, is_concrete
from jaxcop.runtime.xla import compiled


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One parameter of a `Family`.

    Attributes
    ----------
    box
        The interval that estimators search.
    valid
        The interval that the constructor accepts; by default, the box.
    exclude
        Ends of that interval that are not valid themselves.
    reciprocal
        Search, and build intervals, on the scale of one over the parameter.
    """

    name: str
    box: tuple[float, float]
    valid: tuple[float, float] | None = None
    exclude: tuple[float, ...] = ()
    reciprocal: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        return self.valid or self.box

    @property
    def harmless(self) -> float:
        """A small value well inside the box, for a family that is evaluated although it was not chosen."""
        low, high = self.box
        anchor = min(max(low, 0), high)
        return (max(low, anchor - 1) + min(high, anchor + 1)) / 2


class Family(Rotated):
    """A parametric pair-copula.

    A subclass declares a field per parameter (then ``rotation: int = jc.Family.turn()``, if it can be rotated), its
    ``name``, its ``parameters``, and `base_cdf`. Everything else has a default, by differentiation, root finding or
    quadrature; closed forms are faster and more exact. The hooks describe the unrotated copula, work elementwise, and
    take each argument as a `Probability`, which offers ``.value``, ``.log``, ``.complement`` and ``.normal_score``.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]]

    @staticmethod
    def turn() -> Any:
        return eqx.field(static=True, default=0)

    def __post_init__(self) -> None:
        if self.rotatable():
            check_choice(self._turn, "rotation", ROTATIONS)
            object.__setattr__(self, "rotation", int(self._turn))
        for parameter in self.parameters:
            value = as_parameter(getattr(self, parameter.name), f"{type(self).__name__}'s {parameter.name}")
            object.__setattr__(self, parameter.name, self._validated(parameter, value))

    def _validated(self, parameter: Parameter, value: Any) -> Any:
        low, high = parameter.limits
        valid = (value >= low) & (value <= high) & (abs(value) < math.inf)
        for end in parameter.exclude:
            valid = valid & (value != end)
        if not is_concrete(value):
            return jnp.where(valid, value, jnp.nan)
        if not valid:
            opens = [end in parameter.exclude or math.isinf(end) for end in (low, high)]
            mend = " For negative dependence use rotation=90 or 270." if self.rotatable() and value < low else ""
            interval = f"{'[('[opens[0]]}{low:g}, {high:g}{'])'[opens[1]]}"
            raise ValueError(f"{type(self).__name__}'s {parameter.name} must lie in {interval}, not {value}.{mend}")
        return value

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        if type(self).base_hfunc is Family.base_hfunc:
            raise NotImplementedError(f"{type(self).__name__} must define base_cdf, or base_hfunc.")
        return PairCopula._joint(self._unturned(), u, v)

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        """The derivative of the cdf in its first argument."""
        slope = _derivative(lambda u: self.base_cdf(u, other), given)
        return Probability.from_tails(slope, 1 - slope)

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        return jnp.log(_derivative(lambda other: self.base_hfunc(u, other).signed, v))

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        return PairCopula._quantile(self._unturned(), given, q, True)

    def base_tau(self) -> Array | float:
        return PairCopula._tau(self._unturned(), dtype_of(self))

    def base_rho(self) -> Array | float:
        return PairCopula._rho(self._unturned(), dtype_of(self))

    def base_tails(self) -> tuple[Array | float, Array | float]:
        """The lower and upper tail dependence; NaN unless a family states them."""
        return math.nan, math.nan

    def base_corners(self) -> Sequence[Sequence[Array | float]]:
        lower, upper = self.base_tails()
        return [[lower, 0.0], [0.0, upper]]

    def transposed_if(self, flag: Any) -> Self:
        """With its arguments swapped where ``flag`` is set. A family that is not exchangeable overrides this."""
        return self

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array | float]:
        """Parameters near the likelihood's maximum, given Kendall's tau."""
        return cls.invert_tau(tau) if len(cls.parameters) == 1 else [sum(p.box) / 2 for p in cls.parameters]

    @classmethod
    def invert_tau(cls, tau: Array) -> Sequence[Array | float]:
        """The parameters with this tau. Only one-parameter families need it."""
        (low, high), box = cls.parameters[0].limits, cls.parameters[0].box
        guess = sum(box) / 2 if cls.start.__func__ is Family.start.__func__ else cls.start(tau)[0]  # type: ignore[attr-defined]
        bracket = (max(low, -1e9), min(high, 1e9))
        root = increasing_root(lambda x: cls.unchecked([x]).base_tau() - tau, guess + 0 * tau, bracket)
        return [at_most(at_least(root, bracket[0]), bracket[1])]

    @classmethod
    def from_tau(cls, tau: Any, rotation: int | None = None, **others: Any) -> Self:
        """The member with this Kendall's tau. A negative tau turns a one-sided family by 90 degrees by default.

        Examples
        --------
        >>> jc.Clayton.from_tau(-0.5), jc.StudentT.from_tau(0.5, df=4)
        (Clayton(theta=2, rotation=90), StudentT(rho=0.707107, df=4))
        """
        names = [parameter.name for parameter in cls.parameters]
        if not cls.identified_by_tau() or set(others) != set(names[1:]):
            mend = f"Give {', '.join(names[1:])} too." if cls.identified_by_tau() else "Give its parameters instead."
            raise ValueError(f"Kendall's tau alone does not identify a {cls.__name__} copula. {mend}")
        tau = as_parameter(tau, "tau")
        if rotation is None:
            rotation = 90 if cls.rotatable() and is_concrete(tau) and tau < 0 else 0
        base = -tau if rotation in (90, 270) else tau
        if is_concrete(tau) and not (abs(tau) < 1 and (base >= 0 or not cls.rotatable())):
            reach = "(-1, 1)" if not cls.rotatable() else "(-1, 0]" if rotation in (90, 270) else "[0, 1)"
            raise ValueError(f"tau of a {cls.__name__} copula with rotation {rotation} lies in {reach}, not {tau}.")
        first, reached = _inverted(cls, base if is_concrete(tau) else base.astype(default_float()))
        if is_concrete(reached) and not reached:
            raise ValueError(f"No {cls.__name__} copula has tau {tau}: {names[0]} lies in {cls.parameters[0].limits}.")
        return cls(jnp.where(reached, first, jnp.nan), **others, **({"rotation": rotation} if rotation else {}))  # type: ignore[call-arg]

    @classmethod
    def identified_by_tau(cls) -> bool:
        """Whether tau alone determines the first parameter."""
        return len(cls.parameters) == 1

    @classmethod
    def rotatable(cls) -> bool:
        return any(field.name == "rotation" for field in dataclasses.fields(cls))

    @classmethod
    def unchecked(cls, values: Any, rotation: int = 0) -> Self:
        return assemble(cls, rotation=rotation, **{p.name: values[i] for i, p in enumerate(cls.parameters)})

    @property
    def values(self) -> list[Array]:
        """The parameters, in order."""
        return [getattr(self, parameter.name) for parameter in self.parameters]

    def flip(self) -> Self:
        return replace(self.transposed_if(True), rotation=mirrored(self._turn))

    def __getattr__(self, name: str) -> Any:
        if name == "rotation":
            return 0
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __repr__(self) -> str:
        parts = [f"{parameter.name}={show(getattr(self, parameter.name))}" for parameter in self.parameters]
        return f"{type(self).__name__}({', '.join(parts + ([f'rotation={self._turn}'] if self._turn else []))})"

    def _unturned(self) -> Self:
        return replace(self, rotation=0)

    def _stackable(self, others: list[PairCopula], dtype: Any) -> PairCopula:
        from jaxcop.copulas.parametric import in_standard_order
        from jaxcop.copulas.parametric.selected import SelectedPair

        return SelectedPair.of(self, in_standard_order(type(o) for o in others if isinstance(o, Family)), dtype)

    def _on_family(self, function: Callable[[Any], Any]) -> Any:
        return function(self)

    def _slots(self, dtype: Any) -> Slots:
        lower, upper, reciprocal = boxes([type(self)], len(self.parameters), dtype)
        return Slots(jnp.asarray(cast(self.values, dtype), dtype), lower[0], upper[0], reciprocal[0])

    def _with_values(self, values: Array) -> Self:
        return self.unchecked(values, self._turn)

    def _slot_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]


def boxes(families: Sequence[type[Family]], width: int, dtype: Any) -> tuple[Array, Array, Array]:
    """The lower bounds, upper bounds and reciprocal flags of each family, padded with zeros."""
    table = np.zeros((3, len(families), width), dtype)
    for i, family in enumerate(families):
        for j, parameter in enumerate(family.parameters):
            table[:, i, j] = (*parameter.box, parameter.reciprocal)
    return jnp.asarray(table[0]), jnp.asarray(table[1]), jnp.asarray(table[2] > 0)


def _derivative(function: Callable[[Probability], Array], at: Probability) -> Array:
    return jax.jvp(lambda signed: function(Probability(signed)), (at.signed,), (jnp.ones_like(at.signed),))[1]


@compiled("family")
def _inverted(family: type[Family], tau: Array) -> tuple[Array, Array]:
    values = family.invert_tau(tau)
    return jnp.asarray(values[0]), jnp.abs(family.unchecked(cast(values, tau.dtype)).base_tau() - tau) < 1e-4
