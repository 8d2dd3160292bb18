"""The base class of parametric pair-copulas."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.copulas.parametric.rotation import ROTATIONS, Rotated, mirrored
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Parametric, Record, Requirement, dtype_of
from jaxcop.core.module import assemble, replace, show
from jaxcop.core.slots import Parameter
from jaxcop.numerics.elementary import at_least, at_most
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import Tree, cast, default_float, is_concrete


class Family(Rotated, Parametric):
    """A family is a parametric pair-copula.

    A subclass declares a field per parameter (then ``rotation: int = jc.Family.turn()``, if it can be rotated), its
    ``name``, its ``parameters``, and `base_cdf`. Everything else has a default, by differentiation, root finding or
    quadrature; closed forms are faster and more exact. The hooks describe the unrotated copula, work elementwise, and
    take each argument as a `Probability`, which offers ``.value``, ``.log``, ``.complement`` and ``.normal_score``.
    """

    _hooks: ClassVar[tuple[str, ...]] = (
        "turn",
        "start",
        "invert_tau",
        "transposed_if",
        "base_cdf",
        "base_hfunc",
        "base_logpdf",
        "base_hinv",
        "base_tau",
        "base_rho",
        "base_tails",
        "base_corners",
    )

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]]

    @staticmethod
    def turn() -> Any:
        return eqx.field(static=True, default=0)

    def __new__(cls, *values: object, **named: object) -> Self:
        if "rotation" in named and not cls._rotatable():
            raise ValueError(
                f"A {cls.__name__} copula cannot be rotated, so leave rotation out. "
                "The Gaussian, Student and Frank copulas take a negative parameter for negative dependence."
            )
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if self._rotatable():
            check_choice(self._turn, "rotation", ROTATIONS)
            object.__setattr__(self, "rotation", int(self._turn))
        super().__post_init__()

    def _mend(self, parameter: Parameter) -> str:
        value = getattr(self, parameter.name)
        is_negative = self._rotatable() and is_concrete(value) and np.any(value < parameter.limits[0])
        return " For negative dependence use rotation=90 or 270." if is_negative else ""

    def requirements(self) -> Iterator[Requirement]:
        yield self._turn in ROTATIONS, f"The rotation must be one of {ROTATIONS}, not {self._turn}."
        yield from super().requirements()

    def base_cdf(self, u: Probability, v: Probability) -> Array:
        if type(self).base_hfunc is Family.base_hfunc:
            raise NotImplementedError(f"{type(self).__name__} must define base_cdf, or base_hfunc.")
        return PairCopula.pair_cdf(self._turned(0), u, v)

    def _base_quick_cdf(self, u: Probability, v: Probability) -> Array:
        """Return the cdf where only its absolute error matters."""
        return self.base_cdf(*map(Probability, jnp.broadcast_arrays(u.signed, v.signed)))

    def base_hfunc(self, given: Probability, other: Probability) -> Probability:
        """Return the derivative of the cdf in its first argument."""
        slope = _derivative(lambda u: self.base_cdf(u, other), given)
        return Probability.from_tails(slope, 1 - slope)

    def base_logpdf(self, u: Probability, v: Probability) -> Array:
        return jnp.log(_derivative(lambda other: self.base_hfunc(u, other).signed, v))

    def _tabulated(self, u: Probability) -> Probability:
        """Return the same numbers with the transforms that the density and both h-functions share."""
        return u.tabulated()

    def base_hinv(self, given: Probability, q: Probability) -> Probability:
        return PairCopula.conditional_quantile(self._turned(0), given, q, True)

    def base_tau(self) -> Array | float:
        return PairCopula.compute_tau(self._turned(0), dtype_of(self))

    def base_rho(self) -> Array | float:
        return PairCopula.compute_rho(self._turned(0), dtype_of(self))

    def base_tails(self) -> tuple[Array | float, Array | float]:
        """Return the lower and upper tail dependence; NaN unless a family states them."""
        return math.nan, math.nan

    def base_corners(self) -> Sequence[Sequence[Array | float]]:
        lower, upper = self.base_tails()
        return [[lower, 0.0], [0.0, upper]]

    def transposed_if(self, flag: Side) -> Self:
        """Return the copula with its arguments swapped where ``flag`` is set.

        A family that is not exchangeable overrides this.
        """
        return self

    @classmethod
    def start(cls, tau: Array) -> Sequence[Array | float]:
        """Return parameters near the likelihood's maximum, given Kendall's tau."""
        return cls.invert_tau(tau) if len(cls.parameters) == 1 else [sum(p.box) / 2 for p in cls.parameters]

    @classmethod
    def invert_tau(cls, tau: Array) -> Sequence[Array | float]:
        """Return the parameters with this tau. Only one-parameter families need it."""
        low, high = cls.parameters[0].limits
        box = cls.parameters[0].box
        guess = sum(box) / 2 if cls.start.__func__ is Family.start.__func__ else cls.start(tau)[0]  # type: ignore[attr-defined]
        bracket = (max(low, -1e9), min(high, 1e9))
        root = increasing_root(lambda x: cls._unchecked([x]).base_tau() - tau, guess + 0 * tau, bracket)
        return [at_most(at_least(root, bracket[0]), bracket[1])]

    @classmethod
    def from_tau(cls, tau: ArrayLike, rotation: int | None = None, **others: ArrayLike) -> Self:
        """Return the member with this Kendall's tau. A negative tau turns a one-sided family by 90 degrees by default.

        A rotation cannot depend on a traced value. So under ``jit`` or ``vmap`` a negative tau gives NaN for such a
        family, unless you pass the rotation. `pair_from_tau` handles both signs there.

        Examples
        --------
        >>> jc.Clayton.from_tau(-0.5), jc.StudentT.from_tau(0.5, df=4)
        (Clayton(theta=2, rotation=90), StudentT(rho=0.707107, df=4))
        """
        names = [parameter.name for parameter in cls.parameters]
        if not cls._identified_by_tau() or set(others) != set(names[1:]):
            mend = f"Give {', '.join(names[1:])} too." if cls._identified_by_tau() else "Give its parameters instead."
            raise ValueError(f"Kendall's tau alone does not identify a {cls.__name__} copula. {mend}")
        tau = as_parameter(tau, "tau")
        if rotation is None:
            rotation = 90 if cls._rotatable() and is_concrete(tau) and tau < 0 else 0
        base = -tau if rotation in (90, 270) else tau
        if is_concrete(tau) and not (abs(tau) < 1 and (base >= 0 or not cls._rotatable())):
            reach = "(-1, 1)" if not cls._rotatable() else "(-1, 0]" if rotation in (90, 270) else "[0, 1)"
            raise ValueError(f"tau of a {cls.__name__} copula with rotation {rotation} lies in {reach}, not {tau}.")
        first, reached = _inverted(cls, base if is_concrete(tau) else base.astype(default_float()))
        if is_concrete(reached) and not reached:
            raise ValueError(f"No {cls.__name__} copula has tau {tau}: {names[0]} lies in {cls.parameters[0].limits}.")
        fields: dict[str, Any] = {names[0]: jnp.where(reached, first, jnp.nan), **others}
        return cls(**fields, **({"rotation": rotation} if rotation else {}))  # type: ignore[arg-type]

    @classmethod
    def _identified_by_tau(cls) -> bool:
        """Tell whether tau alone determines the first parameter."""
        return len(cls.parameters) == 1

    @classmethod
    def _rotatable(cls) -> bool:
        return any(field.name == "rotation" for field in dataclasses.fields(cls))

    @classmethod
    def _unchecked(cls, values: Sequence[Array | float] | Array, rotation: int = 0) -> Self:
        """Make a member without the constructor's checks. Its parameters may have a value for each row."""
        named = {parameter.name: values[i] for i, parameter in enumerate(cls.parameters)}
        return assemble(cls, **named)._turned(rotation)

    @property
    def _family_labels(self) -> Record:
        return {"family": self.name, "rotation": self.rotation}

    def flip(self) -> Self:
        return self.transposed_if(True)._turned(mirrored(self._turn)).named(None)

    def __getattr__(self, name: str) -> int:
        if name == "rotation":
            return 0
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __repr__(self) -> str:
        parts = [f"{parameter.name}={show(getattr(self, parameter.name))}" for parameter in self.parameters]
        return f"{type(self).__name__}({', '.join(parts + ([f'rotation={self._turn}'] if self._turn else []))})"

    def _turned(self, rotation: int | Array) -> Self:
        return replace(self, rotation=rotation) if self._rotatable() else self

    def _on_family(self, function: "Callable[[Family], Tree]") -> Tree:
        return function(self)


def boxes(
    families: Sequence[type[Family]], width: int, dtype: DTypeLike, xp: ModuleType = jnp
) -> tuple[Array, Array, Array]:
    """Return the lower bounds, upper bounds and reciprocal flags of each family, padded with zeros."""
    table = np.zeros((3, len(families), width), dtype)
    for i, family in enumerate(families):
        for j, parameter in enumerate(family.parameters):
            table[:, i, j] = (*parameter.box, parameter.reciprocal)
    return xp.asarray(table[0]), xp.asarray(table[1]), xp.asarray(table[2] > 0)


def _derivative(function: Callable[[Probability], Array], at: Probability) -> Array:
    return jax.jvp(lambda signed: function(Probability(signed)), (at.signed,), (jnp.ones_like(at.signed),))[1]


@compiled("family")
def _inverted(family: type[Family], tau: Array) -> tuple[Array, Array]:
    values = family.invert_tau(tau)
    return jnp.asarray(values[0]), jnp.abs(family._unchecked(cast(values, tau.dtype)).base_tau() - tau) < 1e-4
