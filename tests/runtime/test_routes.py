import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.numerics import roots
from jaxcop.runtime import route
from jaxcop.runtime.mapping import each, rarely
from jaxcop.runtime.route import Route, choose_route, current_route, following, is_wide
from jaxcop.runtime.tracing import stack
from tests.support import KEY, close


@pytest.fixture
def choose():
    before = route._CHOSEN.get_global()
    yield choose_route
    route._CHOSEN.set_global(before)


def tells_the_route(x):
    return x + is_wide()


def test_the_route_follows_the_device_unless_it_is_chosen(choose, monkeypatch):
    choose("auto")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert current_route() is Route.WIDE
    with jax.default_device(jax.devices("cpu")[0]):
        assert current_route() is Route.LOOP
    choose("loop")
    assert current_route() is Route.LOOP
    with pytest.raises(ValueError, match="route must be one of 'auto', 'loop', 'wide'"):
        jc.setup(route="gpu")


def test_no_cache_serves_one_route_with_the_others_program(choose):
    calls = [jax.jit(tells_the_route), jax.jit(jax.vmap(jax.jit(tells_the_route))), jc.batched(tells_the_route)]
    for name in ("loop", "wide", "loop"):
        choose(name)
        assert [call(np.zeros(3)).tolist() for call in calls] == [[name == "wide"] * 3] * 3


@pytest.mark.parametrize("vectorize", [False, True])
def test_vectorize_reaches_the_inside_of_the_function(vectorize):
    mapped = jc.batched(jax.jit(tells_the_route), vectorize=vectorize)
    assert mapped(np.zeros(3)).tolist() == jax.jit(mapped)(np.zeros(3)).tolist() == [vectorize] * 3


@pytest.mark.parametrize("width", [None, 3])
@pytest.mark.parametrize("chosen", Route)
def test_each_maps_the_first_items_and_has_their_gradient(chosen, width):
    x = np.array([4.0, 9.0, 16.0, 25.0, -1.0, -1.0, np.nan])

    def roots_of(x, count):
        return each(jnp.sqrt, x, count=count, width=width)

    with following(chosen):
        close(jax.jit(roots_of)(x, 4), [2, 3, 4, 5, 0, 0, 0])
        close(jax.jit(jax.vmap(roots_of, (None, 0)))(x, np.array([0, 2])), [[0] * 7, [2, 3, 0, 0, 0, 0, 0]])
        close(jax.jit(jax.grad(lambda x: roots_of(x, 2).sum()))(x), [1 / 4, 1 / 6, 0, 0, 0, 0, 0], rtol=1e-15)
        close(jax.jit(lambda x: each(jnp.sqrt, x, width=width))(x[:4]), [2, 3, 4, 5])
        assert each(jnp.sqrt, x[:0], width=width).shape == (0,)


def test_a_rare_branch_runs_only_if_some_item_of_the_batch_needs_it():
    runs = []

    def costly():
        jax.debug.callback(lambda: runs.append(1))
        return -1.0

    mapped = jax.jit(jax.vmap(jax.vmap(lambda x: rarely(x > 5, lambda: costly() * x, x))))
    assert mapped(np.array([[1.0, 2.0]])).tolist() == [[1, 2]]
    jax.effects_barrier()
    assert not runs
    assert mapped(np.array([[1.0, 7.0]])).tolist() == [[1, -7]]


def test_no_root_search_of_a_branch_that_is_not_chosen_runs_to_its_cap(monkeypatch):
    """Gumbel's and Joe's searches were handed Student's rho."""
    steps = []
    plain = jax.lax.while_loop

    def counting(condition, body, first):
        end = plain(condition, body, first)
        jax.debug.callback(lambda count: steps.append(int(count)), end[-1])
        return end

    def vine(*pairs):
        return jc.Vine.from_edges(zip([(0, 1), (1, 2), (0, 2)], [(), (), (1,)], pairs, strict=True))

    mixture = jc.Mixture([jc.Gumbel(2.0), jc.Frank(3.0)], [0.5, 0.5])
    student, gumbel = jc.StudentT(-0.6, 4.0), jc.Gumbel(2.0)
    vines = stack([vine(student, gumbel, mixture), vine(gumbel, student, mixture)])
    monkeypatch.setattr(roots.lax, "while_loop", counting)
    with following(Route.WIDE):
        draws = jax.jit(jax.vmap(lambda one: one.sample(KEY, 40)))(vines)
    jax.effects_barrier()
    assert np.isfinite(draws).all() and 0 < max(steps) < 25
