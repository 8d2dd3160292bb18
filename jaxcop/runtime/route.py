"""The two shapes that a program can take, and which of them is in force."""

from contextlib import AbstractContextManager
from enum import StrEnum
from typing import get_args

from jaxcop._words import RouteName
from jaxcop.runtime.devices import platform_in_use
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.xla import user_context

ROUTE_NAMES = get_args(RouteName)

# JAX puts a user context in the key of each of its caches, so no trace of one route is ever reused for the other.
_CHOSEN = user_context()


class Route(StrEnum):
    LOOP = "loop"
    """One small problem at a time, each taking only its own branches and steps, as suits a CPU core."""
    WIDE = "wide"
    """Everything that is independent at once, in few kernels, as suits an accelerator."""


def choose_route(name: RouteName) -> None:
    """Set the route of every later program. "auto" leaves it to the device."""
    check_choice(name, "route", ROUTE_NAMES)
    _CHOSEN.set_global(None if name == "auto" else Route(name))


def current_route(platform: str | None = None) -> Route:
    """Return the chosen route, or else the one that suits the platform, by default that of the device in use."""
    return _CHOSEN.value or (Route.LOOP if (platform or platform_in_use()) == "cpu" else Route.WIDE)


def is_wide() -> bool:
    return current_route() is Route.WIDE


def following(route: Route) -> AbstractContextManager:
    """Open a context in which everything that this thread traces takes the route."""
    # Naming the route that is in force anyway would make JAX trace again what it already has.
    return _CHOSEN(_CHOSEN.value if route is current_route() else route)
