"""Conditional laws, against closed forms and rejection sampling."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxcop as jc
from benchmarks import closed_forms
from jaxcop.copulas.conditioning import answers
from jaxcop.runtime.route import Route, following
from tests.models import COPULAS
from tests.support import KEY, assert_lowers, close, counting_programs

GAUSSIAN, STUDENT, CLAYTON = LAWS = closed_forms.laws(6)
RANGES = {0: (0, 0.1), 2: (0.6, 0.8)}
by_name = pytest.mark.parametrize("law", LAWS, ids=lambda law: law.name)


def chain(rho):
    """A Gaussian vine in which 1 lies between 0 and 2, so that holding those two needs the sampler."""
    return jc.Vine.from_edges([((0, 1), (), jc.Gaussian(rho)), ((1, 2), (), jc.Gaussian(0.5))])


def mixed_vine():
    pairs = [
        jc.Clayton(2.0, 90),
        jc.StudentT(0.5, 4.0),
        jc.Joe(2.0, 180),
        jc.Gumbel(1.5, 270),
        jc.Frank(-3.0),
        jc.Gaussian(0.2),
    ]
    return jc.Vine.from_edges(
        [(*edge, pair) for edge, pair in zip(jc.Structure.dvine([2, 1, 3, 0]).edges(), pairs, strict=True)]
    )


def middle_of_chain(rho, ends):
    """The mean and the standard deviation of the normal score of 1, given the others'."""
    precision = 1 / (1 - rho**2) + 1 / 0.75 - 1
    return (rho / (1 - rho**2) * ends[0] + 0.5 / 0.75 * ends[1]) / precision, precision**-0.5


def mean_of_chain(rho, ends=(-2.0, 1.0)):
    mean, sd = middle_of_chain(rho, ends)
    return jax.scipy.special.ndtr(mean / (1 + sd**2) ** 0.5)


ENDS = dict(zip((0, 2), stats.norm.cdf([-2.0, 1.0]), strict=True))


def inside(u, box):
    return u[np.all([(low < u[:, j]) & (u[:, j] <= high) for j, (low, high) in box.items()], axis=0)]


def assert_same_law(u, v, most=0.03):
    assert max(stats.ks_2samp(*own).statistic for own in zip(np.asarray(u).T, np.asarray(v).T, strict=True)) < most


@by_name
@pytest.mark.parametrize("entries", [(0.001,) * 3, (0.001, 0.999, 0.5), ((0, 0.001), (0.999, 1), (0, 0.5))], ids=str)
def test_draws_follow_the_closed_form(law, entries):
    given = dict(zip((0, 5, 2), entries, strict=True))
    assert law.distance(np.asarray(law.vine().sample_conditional(KEY, 20_000, given)), given) < 0.02


@by_name
def test_rare_chances_keep_their_relative_accuracy(law):
    box = law.box_with_chance(np.array([0, 3, 5]), 1e-8)
    chance, error = law.vine().probability(box, stderr=True)
    close(chance, law.chance(box), rtol=0.02)
    assert 0 < error < 0.0041 * chance
    outer = {5: box[5], 0: (0, 0.5)}
    close(law.vine().probability(box, outer), law.chance(box) / law.chance(outer), rtol=0.02)


def test_a_mixed_vine_agrees_with_rejection_and_its_errors_are_honest():
    vine = mixed_vine()
    kept = inside(np.asarray(vine.sample(KEY, 130_000)), RANGES)
    assert_same_law(vine.sample_conditional(KEY, 20_000, RANGES), kept, 0.035)
    close(vine.probability(RANGES), len(kept) / 130_000, rtol=0.06)
    close(vine.conditional_quantile(3, [0.1, 0.9], RANGES), np.quantile(kept[:, 3], [0.1, 0.9]), atol=0.02)
    draws, errors = zip(*(vine.sample_conditional(seed, 2000, RANGES, stderr=True) for seed in range(60)), strict=True)
    close(np.mean(draws, axis=1).std(axis=0), np.mean(errors, axis=0), rtol=0.25)
    close(vine.conditional_mean(1, RANGES), np.mean(draws, axis=(0, 1))[1], atol=0.003)


def test_two_modes_are_both_kept_in_their_proportions():
    """Given two far ends of opposite sign, the middle of a Student chain follows one or the other."""
    first, second = jc.StudentT(0.8, 3.0), jc.StudentT(0.75, 3.0)
    vine = jc.Vine.from_edges([((0, 1), (), first), ((1, 2), (), second)])
    z = np.linspace(-6, 6, 1000)
    u = stats.norm.cdf(z)
    density = stats.norm.pdf(z) * first.pdf(np.c_[0 * u + 0.001, u]) * second.pdf(np.c_[u, 0 * u + 0.998])
    assert density[500] < 0.01 * min(density[:500].max(), density[500:].max())
    drawn = vine.sample_conditional(KEY, 20_000, {0: 0.001, 2: 0.998})[:, 1]
    assert stats.kstest(drawn, lambda x: np.interp(x, u, np.cumsum(density) / density.sum())).statistic < 0.02


def test_each_row_has_its_own_set_and_a_named_model_gives_names():
    vine = chain(0.8).named(("a", "b", "c"))
    given = pd.DataFrame({"c": [ENDS[2], np.nan, np.nan], "a": [ENDS[0], ENDS[0], np.nan], "b": 0.5}, list("xyz"))
    mean, sd = np.transpose([middle_of_chain(0.8, (-2, 1)), (-1.6, 0.6), (0, 1)])
    quantiles, errors = vine.conditional_quantile("b", [0.01, 0.5], given, stderr=True)
    expected = stats.norm.cdf(mean[:, None] + sd[:, None] * stats.norm.ppf([[0.01, 0.5]]))
    assert quantiles.index.equals(given.index) and list(quantiles) == [0.01, 0.5]
    assert np.all(np.abs(quantiles - expected) < 5 * errors) and np.all(errors < 0.06 * expected)
    close(vine.conditional_mean("b", given), stats.norm.cdf(mean / np.hypot(1, sd)), atol=0.002)
    close(vine.probability({"b": (None, quantiles[0.5])}, given[["a", "c"]]), 0.5, atol=0.015)
    assert list(vine.sample_conditional(KEY, 5, {"c": 0.1, "a": (0.5, None)})) == ["a", "b", "c"]


def test_exact_routes_have_no_error_and_take_a_value_for_each_draw():
    levels = np.array([1e-6, 0.3])
    quantiles, errors = chain(0.8).conditional_quantile(1, levels, {0: ENDS[0]}, stderr=True)
    close(stats.norm.ppf(quantiles), -1.6 + 0.6 * stats.norm.ppf(levels), atol=1e-9)
    assert not errors.any()
    values = np.linspace(0.001, 0.999, 5000)
    z = stats.norm.ppf(chain(0.8).sample_conditional(KEY, 5000, {1: values, 2: (0, 0.01)}))
    assert stats.kstest((z[:, 0] - 0.8 * z[:, 1]) / 0.6, "norm").pvalue > 0.01 and z[:, 2].max() <= stats.norm.ppf(0.01)


def test_a_box_meets_what_is_given():
    vine = chain(0.8)
    close(vine.probability({0: (0, 0.1)}, {0: (0.05, 0.25)}), 0.25, atol=1e-3)
    close([vine.probability({0: (0, 0.1)}, {0: given}) for given in (0.05, 0.2, (0.1, 1))], [1, 0, 0], atol=1e-12)


def test_another_question_or_vine_compiles_nothing():
    mixed_vine().probability(RANGES)
    vine = STUDENT.vine()
    vine.sample_conditional(KEY, 10, {0: 0.1, 3: 0.2})
    with counting_programs() as programs:
        vine.conditional_mean(2, {5: 0.3, 1: (0.1, 0.2), 0: 0.9})
        mixed_vine().sample_conditional(KEY, 7000, RANGES)
    assert not programs


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"a": 1.0}, "a = 1 is impossible"),
        ({"a": (0.3, 0.2)}, r"a in \(0.3, 0.2\) is impossible"),
        ({"a": (0, 5)}, "probability in"),
        ({"a": [0.1, 0.2, 7]}, r"a = 7 \(row 2\)"),
        ({"a": (0.1, 0.2, 0.3)}, "as a list"),
        ({"a": [0.1, 0.2]}, "one for each of 3 draws"),
        ({"a": 0.1, 0: 0.1}, "twice"),
        ({"d": 0.1}, "no variable 'd'"),
        (pd.DataFrame({"A": [0.1], "b": [0.1]}), "no variable 'A'"),
        ({"a": "low"}, "numbers only"),
        ([0.1, 0.2], r"shape \(rows, 3\)"),
    ],
)
def test_bad_conditions_are_refused_by_name(given, cause):
    with pytest.raises(ValueError, match=cause):
        chain(0.8).named(("a", "b", "c")).sample_conditional(KEY, 3, given)


def test_a_sampler_that_falls_short_says_so():
    with (
        mock.patch.object(answers, "INTEGRAL", answers.Goal(0.0, 1e-9, False)),
        pytest.warns(jc.JaxcopWarning, match="reached only"),
    ):
        chain(0.8).probability(RANGES)
    with pytest.raises(ValueError, match="no range"):
        chain(0.8).probability({0: 0.1})


def test_marginals_with_closed_forms_are_plain_models():
    u = np.array([[0.1, 0.7, 0.4]])
    sub = STUDENT.vine().named(tuple("abcdef")).marginal(["d", "b", "c"])
    assert isinstance(sub, jc.Vine) and sub.names == ("d", "b", "c")
    close(sub.logpdf(u), STUDENT.logpdf([3, 1, 2], u), atol=1e-9)
    close(jc.MultivariateStudentT(STUDENT.corr, 4.0).marginal([3, 1, 2]).corr, STUDENT.corr[np.ix_(*[[3, 1, 2]] * 2)])
    assert jc.MultivariateClayton(2.0, 6).marginal([4, 0]) == jc.MultivariateClayton(2.0, 2)
    assert COPULAS["tawn"].marginal([1, 0]) == COPULAS["tawn"].flip()


def test_the_figure_shows_both_laws():
    ax = jc.plots.conditional(
        chain(0.8).named(("a", "$b$", "c")), "$b$", {"a": 0.01, "c": (0, 0.1)}, Figure().subplots()
    )
    assert [text.get_text() for text in ax.get_legend().texts][1] == "a = 0.01, c in (0, 0.1)"
    close([bar.get_height() for bar in ax.containers[0]], 1, atol=0.25)
    assert ax.containers[1][0].get_height() > 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixture", "multivariate-student", "multivariate-gumbel", "bernstein-3d"])
def test_every_kind_of_copula_agrees_with_rejection(name):
    copula = COPULAS[name]
    last = copula.dim - 1
    box = {0: (0, 0.3), last: (0.6, 0.8)}
    u = np.asarray(copula.sample(KEY, 500_000))
    assert_same_law(copula.sample_conditional(KEY, 20_000, box), inside(u, box))
    close(copula.probability(box), len(inside(u, box)) / len(u), rtol=0.03)
    near = inside(u, {last: (0.19, 0.21)})[:, 0]
    close(copula.conditional_quantile(0, [0.2, 0.8], {last: 0.2}), np.quantile(near, [0.2, 0.8]), atol=0.015)


@pytest.mark.slow
def test_a_hole_in_the_density_is_refused_as_a_condition_and_has_no_chance_as_a_box():
    diagonal = jc.Checkerboard(np.eye(2) / 2)
    hole = {0: (0, 0.4), 1: (0.6, 1)}
    assert diagonal.probability(hole) == 0
    with pytest.raises(ValueError, match=r"no chance to variable 0 in \(0, 0.4\), variable 1 in \(0.6, 1\)"):
        diagonal.sample_conditional(KEY, 10, hole)


@pytest.mark.slow
def test_any_other_marginal_is_a_copula_that_can_be_saved(tmp_path):
    places = [5, 0, 2]
    jc.save(STUDENT.vine().marginal(places), tmp_path / "marginal.json")
    marginal = jc.load(tmp_path / "marginal.json")
    u = np.array([[0.1, 0.7, 0.4], [0.001, 0.001, 0.001]])
    close(marginal.logpdf(u), STUDENT.logpdf(places, u), atol=0.02)
    close(marginal.sample(KEY, 5), STUDENT.vine().sample(KEY, 5)[:, np.array(places)])
    close(marginal.probability({0: (0, 0.01), 1: (0, 0.1)}), STUDENT.chance({5: (0, 0.01), 0: (0, 0.1)}), rtol=0.02)
    small, exact = chain(0.8).marginal([2, 0]), jc.Gaussian(0.4)
    for method in ("cdf", "rosenblatt", "inverse_rosenblatt"):
        close(getattr(small, method)(u[:1, :2]), getattr(exact, method)(u[:1, :2]), atol=0.005)


@pytest.mark.slow
def test_means_chances_and_quantiles_have_true_gradients():
    def figures(rho):
        vine = chain(rho)
        box = {1: (0, 0.05)}
        return jnp.stack(
            [vine.conditional_mean(1, ENDS), vine.probability(box, ENDS), vine.conditional_quantile(1, 0.1, ENDS)]
        )

    def exact(rho):
        mean, sd = middle_of_chain(rho, (-2.0, 1.0))
        ndtr = jax.scipy.special.ndtr
        return jnp.stack(
            [mean_of_chain(rho), ndtr((stats.norm.ppf(0.05) - mean) / sd), ndtr(mean + sd * stats.norm.ppf(0.1))]
        )

    close(jax.jit(jax.jacrev(figures))(0.6), jax.jacrev(exact)(0.6), rtol=0.04)


@pytest.mark.slow
def test_the_delta_method_gives_the_error_of_a_conditional_mean():
    u = jc.pseudo_obs(chain(0.6).sample(KEY, 500))
    covariance = jc.covariance(jc.JointEstimator(chain(0.6)).fit(u), u)

    def exact(vine):
        rho, other = (edge.copula.rho for edge in vine.edges())
        precision = 1 / (1 - rho**2) + 1 / (1 - other**2) - 1
        mean = (-2 * rho / (1 - rho**2) + other / (1 - other**2)) / precision
        return jax.scipy.special.ndtr(mean / jnp.sqrt(1 + 1 / precision))

    close(covariance.delta(lambda vine: vine.conditional_mean(1, ENDS))[:2], covariance.delta(exact)[:2], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("route", Route)
def test_many_models_and_conditions_go_in_one_call_on_both_routes(route):
    rhos, scores = np.array([0.3, 0.8]), np.array([-2.0, 0.5, 3.0])
    expected = mean_of_chain(rhos[:, None], (scores[None], 1.0))
    given = {0: stats.norm.cdf(scores), 2: ENDS[2]}
    with following(route):
        batch = jax.vmap(chain)(rhos)
        close(batch.conditional_mean(1, given), expected, atol=0.003)
        draw = jax.jit(jax.vmap(lambda vine, key: vine.sample_conditional(key, 4000, ENDS)))
        close(draw(batch, jax.random.split(KEY))[..., 1].mean(axis=1), expected[:, 0], atol=0.015)


@pytest.mark.slow
def test_float32_serves_and_lowers_for_accelerators():
    with jax.enable_x64(False):
        close(chain(0.8).conditional_mean(1, {j: float(p) for j, p in ENDS.items()}), mean_of_chain(0.8), atol=0.003)
    assert_lowers(lambda rho: chain(rho).conditional_quantile(1, 0.1, RANGES), np.float32(0.5))


@pytest.mark.slow
def test_a_joint_distribution_answers_on_its_own_scale():
    model = jc.JointDistribution(chain(0.8), [1, 10, 0], [2, 3, 1])
    mean, sd = middle_of_chain(0.8, (-2, 1))
    given = {0: -3.0, 2: 1.0}
    close(model.conditional_mean(1, given), 10 + 3 * mean, atol=0.02)
    close(model.probability({1: (7, None)}, given), stats.norm.sf(7, 10 + 3 * mean, 3 * sd), rtol=0.02)
    close(model.marginal([1, 0]).conditional_quantile(0, 0.5, {1: -3.0}), 10 - 3 * 1.6, atol=1e-6)
