"""Settings that print as the call that makes them."""

import inspect

from jaxcop.core.model import Model
from jaxcop.core.module import Module, show


class Description(Module):
    """Each argument of the constructor is an attribute. Printing leaves out those that are at their default."""

    def __repr__(self) -> str:
        arguments = list(inspect.signature(type(self).__init__).parameters.values())[1:]
        if not all(hasattr(self, argument.name) for argument in arguments):  # a user's own estimator
            return super().__repr__()
        texts = [(argument, _text(getattr(self, argument.name))) for argument in arguments]
        changed = [f"{argument.name}={text}" for argument, text in texts if text != _text(argument.default)]
        return f"{type(self).__name__}({', '.join(changed)})"


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))}{',' * (len(value) == 1)})"
    if isinstance(value, type):
        return repr(getattr(value, "name", value))
    if isinstance(value, Model) and "\n" in repr(value):
        return f"<{repr(value).splitlines()[0]}>"
    return repr(value) if isinstance(value, int) else show(value)
