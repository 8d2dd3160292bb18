"""One model of every kind, for the tests that every kind must pass."""

import numpy as np

import jaxcop as jc
from tests.support import example_vine

TABLE = np.array([[3, 1, 0, 0], [0, 0, 1, 3], [0, 2, 2, 0]]) / 12
CORR = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
MIXTURE = jc.Mixture([jc.Clayton(3.0, 90), jc.Bernstein(TABLE)], [0.3, 0.7])
# On 9 knots, which are symmetric, any odd function integrates to 0.
KERNEL_TABLE = 1 + np.outer([4, 4, 3, 1, 0, -1, -3, -4, -4], [-1, 2, -2, 1, 0, -1, 2, -2, 1]) / 10

PAIRS = {
    "tawn": jc.Tawn(0.4, 0.9, 3.0, 270),
    "mixture": MIXTURE,
    "bernstein": jc.Bernstein(TABLE),
    "checkerboard": jc.Checkerboard(0.8 * TABLE + 0.2 / 12),
    "kernel": jc.KernelCopula(KERNEL_TABLE, 7.5),
    "rook": jc.Bernstein.from_cells([[0, 1], [1, 3], [2, 0], [3, 2]], 4),
}
COPULAS = PAIRS | {
    "bernstein-3d": jc.Bernstein(np.stack([TABLE, TABLE[::-1]]) / 2),
    "multivariate-gaussian": jc.MultivariateGaussian(CORR),
    "multivariate-student": jc.MultivariateStudentT(CORR, 3.5),
    "multivariate-clayton": jc.MultivariateClayton(2.0, 3),
    "multivariate-gumbel": jc.MultivariateGumbel(2.0, 3),
    "multivariate-frank": jc.MultivariateFrank(6.0, 3),
    "mixed-vine": jc.Vine.from_edges(
        [
            ((1, 0), (), MIXTURE),
            ((1, 2), (), jc.Bernstein(TABLE)),
            ((2, 0), (1,), jc.VaryingPair(jc.Gaussian(0.2), 2.0)),
        ],
        "abc",
    ),
}
EVERYTHING = COPULAS | {
    "independence": jc.Independence(),
    "gaussian": jc.Gaussian(np.float32(0.1)),
    "student": jc.StudentT(1 / 3, 4.5),
    "clayton": jc.Clayton(2.0, 90),
    "gumbel": jc.Gumbel(2.0, 180),
    "frank": jc.Frank(-3.0),
    "joe": jc.Joe(2.0),
    "bb1": jc.BB1(0.5, 1.5),
    "bb6": jc.BB6(1.2, 1.5, 90),
    "bb7": jc.BB7(1.5, 0.7, 270),
    "bb8": jc.BB8(3.0, 0.7),
    "vine": example_vine(),
    "structure": jc.Structure.dvine([2, 0, 1]),
    "distribution": jc.JointDistribution(jc.Frank(2.0), [0, 1], [1, 2], [4, 5]),
    "garch": jc.Garch(0.05, 0.05, 0.85, 0.1, mu=0.02, ar=0.3, ma=-0.2, df=5, skew=-0.1),
    "egarch": jc.Egarch(0.02, 0.01, 0.2, -0.1, 0.95, innovation=jc.distributions.Ged(1.4)),
    "aparch": jc.Aparch(0.02, 0.04, 0.1, 0.5, 0.85, 1.3),
    "ewma": jc.Ewma(0.94),
}
