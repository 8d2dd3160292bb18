"""Kernel vines beside pyvinecopulib's torch back end, which has no other pairs. Both use the GPU if there is one.

It needs PyTorch. Each call begins and ends with NumPy arrays, and compiling is not timed.
"""

import os

import numpy as np

from benchmarks.harness import factor_ranks, ratio, timed


def main(rows=2000, dim=10, draws=10**6):
    import jax
    import pyvinecopulib as pv
    import torch
    from pyvinecopulib.torch import TorchVinecop

    import jaxcop as jc

    jc.setup()
    device = "cuda" if jax.default_backend() == "gpu" else "cpu"
    u, fresh = np.split(factor_ranks(2 * rows, dim), 2)

    def fetched(tensor):
        return tensor.detach().cpu().numpy()

    ours, fit = timed(lambda: jc.VineEstimator(jc.KernelEstimator()).fit(u))
    peer, other = timed(lambda: TorchVinecop.from_data(torch.as_tensor(u, device=device), device=device), 1)
    gain = float(np.mean(fit.model.logpdf(fresh) - fetched(other.pdf(fresh).log())))
    ratio(f"one kernel vine, d = {dim}, n = {rows:,}", ours, peer, 1, gain > 0, held_out_gain=gain)

    same = TorchVinecop.from_vinecop(pv.Vinecop.from_json(jc.to_pyvinecopulib(fit.model)), device=device)
    ours, drawn = timed(lambda: np.array(fit.model.sample(0, draws)))
    peer, theirs = timed(lambda: fetched(same.sample(draws, seeds=[1])), 1)
    gap = float(np.abs(np.corrcoef(drawn.T) - np.corrcoef(theirs.T)).max())
    ratio(f"{draws:,} draws from it", ours, peer, 1, gap < 6 / draws**0.5, correlation_gap=gap)

    ours, logs = timed(lambda: np.asarray(fit.model.logpdf(drawn)))
    peer, expected = timed(lambda: fetched(same.pdf(drawn).log()), 1)
    gap = float(np.quantile(np.abs(logs - expected), 0.99))
    ratio("its density at them", ours, peer, 1, gap < 1e-4, gap=gap)


if __name__ == "__main__":
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the two libraries share the device
    main()
