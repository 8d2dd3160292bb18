"""What a program would ask of an H100, read from the output of XLA's GPU compiler on a machine that has no GPU.

A launch is any instruction that runs a kernel. A sync is a loop test or a branch, for which the host waits on the
device. Operations are the entries that instructions produce, or that a reduction or a sort reads, with 20 for a
division or a special function.
"""

import itertools
import math
import re
from collections import Counter
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.experimental import topologies

from jaxcop.runtime.xla import GPU_OPTIONS

ASSUMED_TRIPS = 10

# The H100 SXM as XLA describes a device.
_H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 }
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84825604096  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
_OPTIONS_WITHOUT_A_DEVICE = {"xla_gpu_autotune_level": "0", "xla_gpu_enable_cub_radix_sort": False}
_BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "after-all", "opt-barrier"}
_BOOKKEEPING |= {"bitcast", "partition-id", "replica-id"}
_MOVES = {"broadcast", "reshape", "transpose", "slice", "dynamic-slice", "dynamic-update-slice", "iota"}
_MOVES |= {"bitcast-convert"}
_COSTLY = {"divide", "sqrt", "rsqrt", "power", "exponential", "exponential-minus-one", "log", "log-plus-one"}
_COSTLY |= {"tanh", "erf", "sine", "cosine"}


class Instruction(NamedTuple):
    opcode: str
    entries: int
    text: str

    def named(self, attribute):
        return re.search(rf"\b{attribute}=%([^\s,]+)", self.text)[1]


def compiled_for_h100(function, *arguments):
    jax.devices()  # loads the plugin
    (device,) = topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1").devices
    on_device = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=on_device), arguments)
    return jax.jit(function).lower(*shapes).compile(GPU_OPTIONS | _OPTIONS_WITHOUT_A_DEVICE)


def computations(hlo):
    """The instructions of each computation by name. The entry's name is empty."""
    found = {}
    for entry, name, body in re.findall(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL):
        found["" if entry else name] = instructions = {}
        for result, shape, opcode, text in re.findall(r"%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)", body):
            sizes = [math.prod(map(int, re.findall(r"\d+", dims))) for dims in re.findall(r"\[[\d,]*\]", shape)]
            instructions[result] = Instruction(opcode, max(sizes, default=0), text)
    return found


def count(hlo, trips=None):
    """Launches, syncs and operations.

    Without ``trips``, a loop of unknown length makes `ASSUMED_TRIPS` and a branch costs the mean of its arms. With
    those that `measured_trips` found, a branch costs its dearest arm.
    """
    program = computations(hlo)

    def times(factor, counts):
        return Counter({name: factor * value for name, value in counts.items()})

    def of_loop(loop):
        body = of_computation(loop.named("body"))
        if fixed := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.text):
            return times(int(fixed[1]), body)
        test = of_computation(loop.named("condition")) + Counter(syncs=1)
        if trips is None:
            return times(ASSUMED_TRIPS, body + test)
        site = re.search(r'op_name="[^"]*loop_site_(\d+)\)*/while"', loop.text)[1]
        return times(trips[int(site)], body + test) + test

    def of_branch(branch):
        listed = re.search(r"branch_computations=\{(.*?)\}", branch.text)
        names = re.findall(r"%([^\s,]+)", listed[1]) if listed else map(branch.named, _TWO_ARMS)
        arms = [of_computation(name) for name in names]
        if trips is None:
            return times(1 / len(arms), sum(arms, Counter())) + Counter(syncs=1)
        return max(arms, key=lambda arm: arm["launches"]) + Counter(syncs=1)

    @cache
    def of_computation(name):
        total = Counter()
        for step in program[name].values():
            if step.opcode == "while":
                total += of_loop(step)
            elif step.opcode == "conditional":
                total += of_branch(step)
            elif step.opcode == "call":
                total += of_computation(step.named("to_apply"))
            elif step.opcode == "fusion":
                total += Counter(launches=1, operations=of_computation(step.named("calls"))["operations"])
            elif step.opcode not in _BOOKKEEPING:
                total += Counter(launches=1, operations=_operations(step, program[name]))
        return total

    return of_computation("")


_TWO_ARMS = ("true_computation", "false_computation")


def _operations(step, neighbours):
    if step.opcode in ("reduce", "reduce-window", "sort"):
        return neighbours[re.search(r"%([^\s,)]+)", step.text)[1]].entries
    return 0 if step.opcode in _MOVES else step.entries * (20 if step.opcode in _COSTLY else 1)


@contextmanager
def numbered_loops(note=None):
    """Number every ``while_loop`` that is traced, in order. If given, ``note(number, event)`` is called as they run."""
    plain, numbers = lax.while_loop, itertools.count()

    def while_loop(condition, body, first):
        number = next(numbers)

        def noted(event):
            if note:  # with no arguments it is called once for a whole batch, as the loop's kernels are launched
                jax.debug.callback(lambda: note(number, event))

        noted("entry")
        with jax.named_scope(f"loop_site_{number}"):
            return plain(condition, lambda state: (noted("trip"), body(state))[1], first)

    jax.clear_caches()
    with mock.patch.object(lax, "while_loop", while_loop):
        yield
    jax.clear_caches()


def measured_trips(function, *arguments):
    """The results of running a function on this CPU, and the mean number of trips of each numbered loop."""
    events = []
    with numbered_loops(lambda *event: events.append(event)):
        results = jax.tree.map(np.asarray, jax.jit(function)(*arguments))
        jax.effects_barrier()
    seen = Counter(events)
    return results, Counter({site: seen[site, "trip"] / seen[site, "entry"] for site, _ in seen})


def cost(function, *arguments, trips=None):
    """`count`, and the gigabytes of working memory."""
    with numbered_loops():
        program = compiled_for_h100(function, *arguments)
    counts = count(program.as_text(), trips)
    figures = {name: counts[name] for name in ("launches", "syncs", "operations")}
    return figures | {"gigabytes": program.memory_analysis().temp_size_in_bytes / 1e9}
