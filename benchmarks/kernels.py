"""Where the time of a call goes on a GPU: in which programs and kernels, and how much of it the device is idle."""

import tempfile
import time
from collections import Counter
from pathlib import Path

import jax


def kernel_times(call):
    """The seconds of a traced call, and the seconds and launches of each kernel, by program, name and origin."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    options.enable_hlo_proto = False
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            began = time.perf_counter()
            jax.block_until_ready(call())
            elapsed = time.perf_counter() - began
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    seconds, launches = Counter(), Counter()
    streams = (line for plane in trace.planes if "GPU" in plane.name for line in plane.lines if "Stream" in line.name)
    for event in (event for stream in streams for event in stream.events):
        facts = dict(event.stats)
        kernel = str(facts.get("program_id", "")), event.name[:60], str(facts.get("name", ""))[-110:]
        seconds[kernel] += event.duration_ns / 1e9
        launches[kernel] += 1
    return elapsed, seconds, launches


def profile(call, most=25):
    elapsed, seconds, launches = kernel_times(call)
    lines = [f"{elapsed:.3f} s traced, of which {seconds.total():.3f} s in {launches.total():,} kernels and copies"]
    for program in sorted({kernel[0] for kernel in seconds}):
        own = [kernel for kernel in seconds if kernel[0] == program]
        if (spent := sum(map(seconds.get, own))) > 0.01 * seconds.total():
            lines.append(f"{spent:9.4f} s {sum(map(launches.get, own)):8,} in program {program}")
    lines += [f"{spent:9.4f} s {launches[kernel]:8,} {' '.join(kernel)}" for kernel, spent in seconds.most_common(most)]
    return "\n".join(lines)
