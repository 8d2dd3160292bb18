import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv

import jaxcop as jc
from jaxcop.copulas.parametric.catalogue import FAMILIES
from tests.support import KEY, close, pair, reference

TAILS = reference("tails")
TYPICAL = {
    "independence": (),
    "gaussian": (-0.6,),
    "student": (0.5, 4.0),
    "clayton": (2.0,),
    "gumbel": (1.8,),
    "frank": (-5.0,),
    "joe": (2.2,),
    "bb1": (0.8, 1.5),
    "bb6": (1.4, 1.6),
    "bb7": (1.7, 1.2),
    "bb8": (3.0, 0.7),
    "tawn": (0.4, 0.9, 3.0),
}
POINTS = np.random.default_rng(0).uniform(0.01, 0.99, (40, 2))
EDGE = np.array([1e-15, 1e-6, 0.3, 0.5, 1 - 1e-6, 1 - 1e-15])
CORNERS = np.stack(np.meshgrid(EDGE, EDGE), -1).reshape(-1, 2)


def typical(name):
    return pair(name, TYPICAL[name], 90 if FAMILIES[name]._rotatable() else 0)


@pytest.mark.parametrize("case", TAILS["cases"], ids=lambda case: f"{case['family']}{case['parameters']}")
def test_values_match_mpmath_in_the_tails(case):
    copula, u = pair(case["family"], case["parameters"]), np.array(TAILS["points"])
    has_closed_cdf = case["family"] not in ("gaussian", "student")
    for method in ("logpdf", "hfunc1", "hfunc2", *["cdf"] * has_closed_cdf):
        actual, expected = getattr(copula, method)(u), np.array(case[method])
        tolerance, last = (1e-8, 1e-4) if method == "logpdf" else (1e-6, 1e-3)
        close(actual[:-1], expected[:-1], rtol=tolerance, atol=tolerance if method == "logpdf" else 1e-300)
        close(actual[-1], expected[-1], rtol=last, atol=last if method == "logpdf" else 1e-300)


@pytest.mark.parametrize("name", FAMILIES)
def test_rotated_families_match_pyvinecopulib(name):
    copula = typical(name)
    family = getattr(pv.BicopFamily, name.replace("independence", "indep"))
    peer = pv.Bicop(
        family, copula.rotation, np.array(TYPICAL[name]).reshape(-1, 1) if TYPICAL[name] else np.zeros((0, 0))
    )
    for method in ("pdf", "cdf", "hfunc1", "hfunc2", "hinv1", "hinv2"):
        close(getattr(copula, method)(POINTS), getattr(peer, method)(POINTS), rtol=1e-7, atol=1e-8)
    close(copula.kendall_tau(), peer.tau, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_whole_box_is_finite_and_inverses_invert(name):
    family = FAMILIES[name]
    grid = np.stack(
        np.meshgrid(*[(*p.box, v) for p, v in zip(family.parameters, TYPICAL[name], strict=True)], [0.0]), -1
    )

    @jax.jit
    def derivatives(values):
        def outputs(values, u):
            copula = family._unchecked(values)
            return copula.logpdf(u), copula.hfunc1(u), copula.hinv1(u)

        return jax.jvp(outputs, (values, CORNERS), (jnp.ones_like(values), 0.1 * np.minimum(CORNERS, 1 - CORNERS)))

    for values in grid.reshape(-1, grid.shape[-1]):
        outputs, slopes = derivatives(values)
        assert np.isfinite([*outputs, *slopes]).all(), values
        inverse = np.asarray(outputs[2])
        back = pair(name, values[:-1]).hfunc1(np.column_stack([CORNERS[:, 0], inverse]))
        resolved = inverse < 1 - 1e-5
        close(back[resolved], CORNERS[resolved, 1], rtol=1e-7)


@pytest.mark.parametrize(
    ("rotation", "expected"),
    [
        (0, (0.31593713, 0.94065013, 0.02193936, 0.19596238)),
        (90, (1.56221146, 0.46498573, 0.30591051, 0.08022147)),
        (180, (0.46609503, 0.95103089, 0.07140059, 0.19268293)),
        (270, (1.90132374, 0.39918170, 0.17802024, 0.03123681)),
    ],
)
def test_rotation_conventions(rotation, expected):
    copula, u = jc.Clayton(2.0, rotation=rotation), [0.2, 0.7]
    close([copula.pdf(u), copula.hfunc1(u), copula.hfunc2(u), copula.cdf(u)], expected, atol=1e-8)
    assert copula.tail_dependence() == pytest.approx({0: (0.5**0.5, 0), 180: (0, 0.5**0.5)}.get(rotation, (0, 0)))


def test_hard_values():
    close(jc.Gumbel(50.0, rotation=180).pdf([0.002, 0.0021]), 1808.599295, rtol=1e-9)
    close(jc.BB7(6.0, 25.0).pdf([[0.999, 0.999], [1e-10, 1e-10]]), [1403.07756, 6.322257e10], rtol=1e-7)
    close(jc.Gaussian(0.999).logpdf([0.001, 0.999]), -9536.878616, atol=1e-6)
    close(jc.StudentT(0.5, 2.5).cdf([0.2, 0.7]), 0.17333185, atol=1e-8)
    close(jc.Frank(35.0).cdf([0.95, 0.95]), 0.9327928, atol=1e-7)
    close(jc.Tawn(0.4, 0.9, 3.0, rotation=90).pdf([0.2, 0.7]), 1.945007, atol=1e-6)
    close(
        [jc.Frank(t).kendall_tau() for t in (1e-5, 2.99, 3.01)], [1.111111111e-6, 0.3063738099, 0.3081188465], rtol=1e-9
    )
    # The survival Clayton density is 1 + theta at the origin, where the textbook cdf cancels to nothing.
    close(jc.Clayton(2.0, rotation=180).cdf([1e-12, 2e-12]), 6e-24, rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "limit", "slope"),
    [
        (jc.Frank, 0.0, (1 - 0.4) * (1 - 1.4) / 2),
        (jc.Frank, -1e-12, (1 - 0.4) * (1 - 1.4) / 2),
        (jc.Clayton, 0.0, (1 + np.log(0.2)) * (1 + np.log(0.7))),
    ],
)
def test_independence_limits_have_exact_gradients(family, limit, slope):
    close([family(limit).pdf([0.2, 0.7]), family(limit).hfunc1([0.2, 0.7])], [1, 0.7], atol=1e-11)
    close(jax.jit(jax.grad(lambda theta: family(theta).logpdf([0.2, 0.7])))(limit), slope, atol=1e-10)


@pytest.mark.parametrize("family", [jc.Gaussian, jc.Clayton, jc.Gumbel, jc.Frank, jc.Joe])
def test_tau_inversion(family):
    for tau in (0.0, 0.01, 0.4, 0.97):
        close(family.from_tau(tau).kendall_tau(), tau, atol=1e-12)
    with pytest.raises(ValueError, match="lies in"):
        family.from_tau(1.0)


def test_tau_inversion_is_not_capped_by_the_box():
    close(jc.Frank.from_tau(0.97).theta, 131.66759, atol=1e-5)


def test_spearman_rho_and_tails_match_closed_forms():
    close(jc.Tawn(1.0, 1.0, 2.0).spearman_rho(), jc.Gumbel(2.0).spearman_rho(), atol=1e-9)
    close(jc.PairCopula.compute_rho(jc.Gaussian(jnp.array(0.9)), float), 6 / np.pi * np.arcsin(0.45), atol=1e-9)
    close(jc.StudentT(0.5, 4.0).tail_dependence(), [0.2531699951] * 2, atol=1e-9)


def test_flip_swaps_the_arguments():
    copula = typical("tawn")
    close(copula.flip().logpdf(POINTS[:, ::-1]), copula.logpdf(POINTS), atol=1e-12)


def test_draws_extend_and_do_not_depend_on_jit():
    copula = jc.Clayton(2.0, rotation=90)
    many = copula.sample(KEY, 20_000)
    close(jax.jit(lambda: copula.sample(KEY, 50))(), many[:50], atol=1e-13)
    close(jc.kendall_tau(many)[0, 1], -0.5, atol=0.012)


def test_ordinary_jax_works():
    copula = jc.Clayton(2.0, rotation=90)
    close(jax.jit(copula.logpdf)(POINTS), copula.logpdf(POINTS), atol=1e-12)
    gradient = jax.grad(lambda c: c.logpdf(POINTS).sum())(copula)
    step = jc.Clayton(2.000001, 90).logpdf(POINTS).sum() - jc.Clayton(1.999999, 90).logpdf(POINTS).sum()
    close(gradient.theta, step / 2e-6, rtol=1e-7)
    batch = jax.vmap(lambda theta: jc.Clayton(theta, 90))(np.array([1.0, 2.0]))
    assert batch.batch_shape == (2,)
    assert batch[1] == copula
    close(batch.logpdf(POINTS[None])[1], copula.logpdf(POINTS), atol=1e-12)
    assert batch.sample(KEY, 7).shape == (2, 7, 2)


def test_float32_is_finite_and_nan_stays_nan():
    result = jc.Gaussian(0.5).logpdf(np.array([1, 0.5], np.float32))
    assert result.dtype == np.float32
    assert np.isfinite(result)
    for copula in map(typical, FAMILIES):
        for method in (copula.logpdf, copula.cdf, copula.hfunc1, copula.hinv2):
            assert np.isnan(method([[np.nan, 0.5], [0.5, np.nan]])).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Clayton(-0.5), "rotation=90"),
        (lambda: jc.Clayton(2.0, rotation=45), "rotation must be one of"),
        (lambda: jc.Gaussian(1.0), r"\(-1, 1\)"),
        (lambda: jc.Gumbel([2.0, 3.0]), "vmap"),
        (lambda: jc.Frank(np.nan), "must lie in"),
        (lambda: jc.Frank(2.0).pdf(np.ones((4, 3)) / 2), r"\(4, 3\)"),
        (lambda: jc.Frank(2.0).pdf([0.5, 1.5]), "pseudo_obs"),
        (lambda: jc.BB1.from_tau(0.5), "does not identify"),
    ],
)
def test_bad_input_names_the_mend(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class FGM(jc.Family):
    theta: jax.Array

    name = "fgm"
    parameters = (jc.Parameter("theta", box=(-1, 1)),)

    def base_cdf(self, u, v):
        return u.value * v.value * (1 + self.theta * u.complement.value * v.complement.value)


def test_a_family_needs_only_its_cdf():
    copula = FGM(0.8)
    close(copula.pdf(POINTS), 1 + 0.8 * np.prod(1 - 2 * POINTS, axis=1), atol=1e-12)
    close([copula.kendall_tau(), copula.spearman_rho()], [1.6 / 9, 0.8 / 3], atol=1e-10)
    close(jc.ParametricEstimator([FGM]).fit(copula.sample(KEY, 500)).model.theta, 0.8, atol=0.25)
