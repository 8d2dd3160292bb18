"""The families that are built in, by name."""

from collections.abc import Iterable

from jaxcop.copulas.parametric.bb1 import BB1
from jaxcop.copulas.parametric.bb6 import BB6
from jaxcop.copulas.parametric.bb7 import BB7
from jaxcop.copulas.parametric.bb8 import BB8
from jaxcop.copulas.parametric.clayton import Clayton
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.frank import Frank
from jaxcop.copulas.parametric.gaussian import Gaussian
from jaxcop.copulas.parametric.gumbel import Gumbel
from jaxcop.copulas.parametric.independence import Independence
from jaxcop.copulas.parametric.joe import Joe
from jaxcop.copulas.parametric.student import StudentT
from jaxcop.copulas.parametric.tawn import Tawn

_ALL = (Independence, Gaussian, StudentT, Clayton, Gumbel, Frank, Joe, BB1, BB6, BB7, BB8, Tawn)
FAMILIES: dict[str, type[Family]] = {family.name: family for family in _ALL}
DEFAULT_FAMILIES = tuple(FAMILIES)[:7]


FamilyName = str | type[Family]


def family_named(name: FamilyName) -> type[Family]:
    if isinstance(name, type) and issubclass(name, Family):
        return name
    if isinstance(name, str) and name.lower() in FAMILIES:
        return FAMILIES[name.lower()]
    raise ValueError(f"There is no family {name!r}. Give a family class, or one of {', '.join(FAMILIES)}.")


def families_named(names: FamilyName | Iterable[FamilyName]) -> tuple[type[Family], ...]:
    if isinstance(names, str | type):
        names = FAMILIES if names == "all" else (names,)
    families = tuple(map(family_named, names))
    if not families:
        raise ValueError(f"No family was given. Choose from {', '.join(FAMILIES)}.")
    return families


def in_standard_order(families: Iterable[type[Family]]) -> tuple[type[Family], ...]:
    """Sort them and drop repeats, so that equal sets share compiled code."""
    return tuple(sorted(dict.fromkeys(families), key=lambda family: (*_ALL, family).index(family)))


def with_the_usual(families: tuple[type[Family], ...]) -> tuple[type[Family], ...]:
    """Add the default families, so that every choice among them shares a program. Users' own ones share none."""
    is_built_in = set(families) <= set(_ALL)
    return in_standard_order((*families_named(DEFAULT_FAMILIES), *families)) if is_built_in else families
