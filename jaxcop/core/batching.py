"""`batched`, the users' door to the runtime's batches."""

import os
from collections.abc import Callable, Sequence

from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxcop.core.fit import warn_about_failures
from jaxcop.runtime.batching import Batching, run
from jaxcop.runtime.devices import Device
from jaxcop.runtime.tracing import Tree, to_device


def batched(
    function: Callable[..., Tree],
    *,
    chunk_size: int | None = None,
    memory: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    devices: Sequence[Device] | Mesh | None = None,
    vectorize: bool | None = None,
) -> Callable[..., Tree]:
    """Map a pure function over the leading axis of its arguments, on all devices.

    The result is that of ``jax.vmap(function)``. On a CPU each core loops over its items, so that no item waits for
    the slowest or runs another's branches; an accelerator takes wide vectorised chunks. Under ``jit``, ``vmap`` or
    ``grad`` it is a plain map on the current device.

    Parameters
    ----------
    function
        Takes one item of each argument and returns a pytree of arrays. The arrays of a ``jax.tree_util.Partial`` are
        shared by all items, and can change without a new compilation. Any other value that it reads is taken as
        it is at each call, and a change compiles it again.
    chunk_size
        The most items that one device takes at a time.
    memory
        Bytes of working memory per device. The default is a quarter of what there is.
    progress
        Show a progress bar. By default long runs do, in a terminal or a notebook.
    checkpoint
        A folder for finished chunks. Repeating the call resumes from it.
    devices
        Devices or a mesh. The default is every device of every process.
    vectorize
        Force the wide route (True) or the looped one (False) for this call, at every level of the function.

    Examples
    --------
    >>> mean = lambda key: jc.Clayton(2.0).sample(key, 100).mean()
    >>> jc.batched(mean)(jax.random.split(jax.random.key(0), 50)).shape
    (50,)
    """
    options = Batching(
        chunk_size=chunk_size, memory=memory, checkpoint=checkpoint, devices=devices, vectorize=vectorize
    )

    def mapped(*arguments: PyTree, **keywords: PyTree) -> Tree:
        call = Partial(_with_keywords, function) if keywords else function
        items = (arguments, keywords) if keywords else arguments
        results = run(call, *items, progress=progress, retrace=True, **options)
        warn_about_failures(results)
        return to_device(results)

    return mapped


def _with_keywords(function: Callable[..., Tree], arguments: tuple, keywords: dict[str, PyTree]) -> Tree:
    return function(*arguments, **keywords)
