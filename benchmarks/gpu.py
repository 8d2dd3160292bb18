"""The default device by the wide route, beside the same machine's CPU by the looped one, in both precisions.

    python -m benchmarks.gpu [WORKLOAD ...] [--small] [--out TABLE] [--profile]

It needs no network and no peer. Each workload has a process per side and precision. They compile side by side, and
their results on a few items are compared; then each is timed while the others wait. What is not done after
``--minutes`` is left out, and the command fails, as it does if the two sides disagree.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import CORES, RESULTS, timed

NAMES = ("main", "default", "selections", "mixtures", "discrete", "joint", "bootstrap", "bernstein", "large", "draws")
TOLERANCES = {"float64": 1e-6, "float32": 1e-2}
CHECKED_ITEMS = 16
TIMING_SHARE = 0.25
"""Of the time limit. What has not compiled before it is left out."""
COLUMNS = ("work", "precision", "agree", "items", "device, s", "CPU items", "CPU, s", "times the CPU's rate")


def work(pipe, name, precision, on_cpu, small, profiles):
    """Send the device's name and a few results; then, when asked, the items and seconds of each size."""
    if on_cpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    import jax

    import jaxcop as jc
    from benchmarks.gpu_workloads import workloads
    from benchmarks.kernels import profile
    from jaxcop.runtime.rehearsal import Rehearsal, rehearsing

    jc.setup(x64=precision == "float64", cache=small, route="loop" if on_cpu else "wide")
    warnings.simplefilter("ignore", jc.JaxcopWarning)  # a failed fit is NaN, which counts as a disagreement
    workload = workloads(small)[name]
    sizes = [min(size, workload.most_on_cpu) if on_cpu else size for size in workload.sizes]
    checked = np.asarray(workload.prepare(min(CHECKED_ITEMS, *sizes))())
    calls = [workload.prepare(size) for size in sizes]
    with rehearsing(Rehearsal.COMPILED):  # so that only the process that is timed fills the device's memory
        for call in calls:
            call()
    pipe.send((jax.devices()[0].device_kind, workload.title, checked))
    pipe.recv()
    seconds = [min(timed(call, repeats=1, warm=False)[0] for _ in range(2)) for call in calls]
    if profiles and not on_cpu:
        print(f"{workload.title}, {precision}: {profile(calls[-1])}\n", flush=True)
    pipe.send(list(zip(sizes, seconds, strict=True)))


class Side:
    def __init__(self, *arguments):
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=work, args=(theirs, *arguments), daemon=True)
        self._process.start()
        theirs.close()

    def answer(self, deadline):
        """None if it does not come in time. The process then ends, so that it disturbs no other's timing."""
        if self._pipe.poll(max(deadline - time.monotonic(), 0)):
            return self._pipe.recv()
        self.end()
        return None

    def timings(self, deadline):
        self._pipe.send("go")
        found = self.answer(deadline)
        self.end()
        return found

    def end(self):
        self._process.kill()
        self._process.join()


def agreeing(ours, theirs, precision):
    """How many items agree in every figure. A rare one may find another optimum."""
    close = np.isclose(ours, theirs, rtol=TOLERANCES[precision], atol=0)
    return int(close.reshape(len(close), -1).all(axis=1).sum())


def measured(cases, deadline, small, profiles):
    """The device's name, any problem, and any row of the table, for each size of each case."""
    sides = {case: [Side(*case, on_cpu, small, profiles) for on_cpu in (False, True)] for case in cases}
    compiled_by = deadline - TIMING_SHARE * (deadline - time.monotonic())
    checks = {case: [side.answer(compiled_by) for side in pair] for case, pair in sides.items()}
    for (name, precision), pair in sides.items():
        timings = [check and side.timings(deadline) for side, check in zip(pair, checks[name, precision], strict=True)]
        if not all(timings):
            yield None, f"{name} in {precision} was not done in time. Raise --minutes.", None
            continue
        (device, title, ours), (_, _, theirs) = checks[name, precision]
        agreed = agreeing(ours, theirs, precision)
        problem = agreed < 0.8 * len(ours) and f"{name} in {precision}: only {agreed} of {len(ours)} items agree."
        for (items, seconds), (cpu_items, cpu_seconds) in zip(*timings, strict=True):
            ratio = (items / seconds) / (cpu_items / cpu_seconds)
            figures = f"{items:,}", f"{seconds:.3g}", f"{cpu_items:,}", f"{cpu_seconds:.3g}", f"{ratio:.3g}"
            yield device, problem, (title, precision, f"{agreed} of {len(ours)}", *figures)


def table(device, rows):
    lines = [COLUMNS, ["---"] * len(COLUMNS), *rows]
    heading = f"Device: {device}, by the wide route. CPU: {CORES} cores, by the looped route. Compiling is not timed."
    return "\n".join([heading, "", *(f"| {' | '.join(line)} |" for line in lines)]) + "\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--profile", action="store_true", help="also print the device's most costly kernels")
    parser.add_argument("--small", action="store_true", help="a size that only shows that everything runs")
    parser.add_argument("--precision", nargs="+", choices=TOLERANCES, default=list(TOLERANCES), help="(default: both)")
    parser.add_argument("--out", type=Path, default=RESULTS / "gpu.md", help="where the table goes")
    parser.add_argument("--minutes", type=float, default=20, help="the time limit")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"There is no workload {', '.join(unknown)}.")
    deadline = time.monotonic() + 60 * options.minutes
    options.out.parent.mkdir(parents=True, exist_ok=True)
    cases = [(name, precision) for precision in options.precision for name in options.names or NAMES]
    rows, problems = [], []
    for first in range(0, len(cases), CORES):
        for device, problem, row in measured(cases[first : first + CORES], deadline, options.small, options.profile):
            problems += [problem] if problem else []
            if row:
                rows.append(row)
                options.out.write_text(table(device, rows))
    print(options.out.read_text() if rows else "Nothing was timed.")
    raise SystemExit("\n".join(problems) or 0)


if __name__ == "__main__":
    main()
