"""Stored programs are loaded by later processes, and are never stale."""

import dataclasses
import io
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxcop as jc
from jaxcop.numerics import roots
from jaxcop.runtime import compiling, identity, mappings, notice, store, xla
from jaxcop.runtime.batching import run
from jaxcop.runtime.cache import Cache
from jaxcop.runtime.rehearsal import rehearse
from jaxcop.runtime.route import Route, following, is_wide
from tests.support import close

PROCESS = """
import sys, jax, numpy as np, jaxcop as jc
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: traced.append(fun_name))
jc.setup(cache=sys.argv[1], cpu_devices=2)
u = np.random.default_rng(0).uniform(size=(3, 60, 2))
estimator = jc.ParametricEstimator("gaussian", method="itau")
by_lapack = jc.covariance(jc.ParametricEstimator("gaussian").fit(u[0]), u[0]).stderr
print(repr(estimator.fit(u[0]).model), np.asarray(estimator.fit(u).loglik).tolist(), by_lapack)
print(float(jc.Clayton(2.0).kendall_tau()))
print(sorted({"guarded_fit", "_call", "_measure"} & set(traced)))
"""


def in_new_process(cache, source):
    command = [sys.executable, "-c", PROCESS, str(cache)]
    return subprocess.run(
        command, cwd=source, env=os.environ | {"PYTHONPATH": str(source)}, check=True, stdout=subprocess.PIPE, text=True
    ).stdout.splitlines()


@pytest.mark.slow
def test_a_later_process_traces_only_after_an_edit_and_compiles_only_what_it_changed(tmp_path):
    shutil.copytree(Path(jc.__file__).parent, tmp_path / "jaxcop")
    first, second = (in_new_process(tmp_path / "cache", tmp_path) for _ in range(2))
    assert first[:2] == second[:2] and first[1] == "0.5"
    assert (first[2], second[2]) == ("['_call', '_measure', 'guarded_fit']", "[]")
    source = tmp_path / "jaxcop/copulas/parametric/clayton.py"
    executables = set(tmp_path.glob("cache/programs/executable-*"))
    source.write_text("# Every line moves down.\n" + source.read_text())
    assert in_new_process(tmp_path / "cache", tmp_path) == first
    assert set(tmp_path.glob("cache/programs/executable-*")) == executables
    source.write_text(source.read_text().replace("(self.theta + 2)", "(self.theta + 6)"))
    assert in_new_process(tmp_path / "cache", tmp_path)[1] == "0.25"


@pytest.fixture
def cache(tmp_path):
    before = store.cache_in_use()
    own = Cache(tmp_path / "cache")
    own.open()
    store.keep_programs_in(own)
    yield own
    store.keep_programs_in(before)
    compiling._program.cache_clear()


def tau_afresh(copula=None):
    """Compute as a later process would, and tell how many programs had to be compiled."""
    compiling._program.cache_clear()
    compiles = []
    with pytest.MonkeyPatch.context() as patch:
        plain = jax.stages.Lowered.compile
        patch.setattr(jax.stages.Lowered, "compile", lambda *given: compiles.append(1) or plain(*given))
        return float((copula or jc.Clayton(2.0)).kendall_tau()), len(compiles)


@pytest.mark.parametrize("kind", ["executable", "measure"])
@pytest.mark.parametrize("harm", ["cut short", "one bit", "empty", "another's", "open to others", "removed"])
def test_a_damaged_entry_is_rebuilt(cache, harm, kind):
    tau_afresh(jc.Gumbel(4.0))
    (other,) = cache.programs.glob(f"{kind}-*")
    assert [tau_afresh(), tau_afresh()] == [(0.5, 1), (0.5, 0)]
    (path,) = set(cache.programs.glob(f"{kind}-*")) - {other}
    assert path.stat().st_mode & 0o777 == 0o600 and cache.programs.stat().st_mode & 0o777 == 0o700
    whole = path.read_bytes()
    flipped = whole[:-200] + bytes([whole[-200] ^ 1]) + whole[-199:]
    contents = {"cut short": whole[:-9], "one bit": flipped, "empty": b"", "another's": other.read_bytes()}
    path.write_bytes(contents.get(harm, whole))
    path.chmod(0o666 if harm == "open to others" else 0o600)
    if harm == "removed":
        path.unlink()
    assert [tau_afresh(), tau_afresh()] == [(0.5, int(kind == "executable")), (0.5, 0)]
    assert cache.read(path.name) is not None


def test_a_cache_that_cannot_be_written_costs_only_time(cache):
    shutil.rmtree(cache.folder)
    assert tau_afresh()[0] == 0.5


def test_users_code_is_found_by_what_it_computes_and_never_by_its_name(cache):
    def with_divisor(divisor):
        class Own(jc.Clayton):
            def base_tau(self):
                return self.theta / divisor

        return Own(2.0)

    assert [tau_afresh(with_divisor(divisor)) for divisor in (8, 16, 8)] == [(0.25, 1), (0.125, 1), (0.25, 0)]
    close(jc.batched(lambda x: x + 1)(np.arange(3.0)), [1, 2, 3])
    assert all(path.name.startswith("executable-") for path in cache.entries())


def test_programs_that_differ_only_in_the_argument_that_they_skip_are_told_apart(cache):
    first, second = compiling.compiled()(lambda a, b: a + 1), compiling.compiled()(lambda a, b: b + 1)
    assert (first(1.0, 5.0), second(1.0, 5.0)) == (2, 6)


def test_a_program_that_calls_python_is_not_stored(cache):
    def calling(function):
        return compiling.compiled()(lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((), float), x))

    assert [calling(function)(np.float64(4)) for function in (np.sqrt, np.square)] == [2, 16]
    assert not cache.entries()


def test_nothing_is_stored_under_a_users_mesh(cache):
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()), ("all",))):
        assert tau_afresh()[0] == 0.5
    assert not cache.entries()


def test_a_patch_of_jaxcop_neither_reads_nor_spoils_what_is_stored(cache, monkeypatch):
    tau_afresh()
    with monkeypatch.context() as patch:
        patch.setattr(jc.Clayton, "base_tau", lambda self: self.theta / 8)
        jax.clear_caches()
        assert tau_afresh() == (0.25, 1)
    jax.clear_caches()
    assert tau_afresh() == (0.5, 0)
    recipe = "measure", None, (jax.devices("cpu")[0],)
    store._Entry.of(*recipe).write("known")
    for holder, name, value in ((roots, "_MAX_STEPS", 7), (jc.Clayton, "parameters", (jc.Parameter("theta", (0, 9)),))):
        with monkeypatch.context() as patch:
            patch.setattr(holder, name, value)
            assert store._Entry.of(*recipe).read() is None
        assert store._Entry.of(*recipe).read() == "known"


@pytest.mark.parametrize(("name", "value"), [("IMPORTED_AT", 0), ("_sources", list)])
def test_no_call_is_known_by_name_if_the_files_do_not_show_the_running_code(cache, monkeypatch, name, value):
    monkeypatch.setattr(identity, name, value)
    assert [tau_afresh(), tau_afresh()] == [(0.5, 1), (0.5, 0)]
    assert all(path.name.startswith("executable-") for path in cache.entries())


def test_old_programs_are_dropped_before_the_mappings_run_out(cache, monkeypatch):
    jc.Clayton(2.0).kendall_tau()
    jc.Gumbel(2.0).kendall_tau()
    monkeypatch.setattr(mappings, "_MOST_MAPPINGS", 0)
    close(compiling.compiled()(lambda x: x + 1)(1.0), 2)
    assert compiling._program.cache_info().currsize == 1 or not mappings._MAPPINGS.exists()
    assert float(jc.Clayton(2.0).kendall_tau()) == 0.5


@pytest.mark.skipif(not mappings._LIMIT.exists(), reason="only Linux limits the mappings")
@pytest.mark.parametrize(("left", "forgets"), [(0, False), (10**6, True)])
def test_jax_keeps_its_traces_if_dropping_our_programs_makes_room(monkeypatch, left, forgets):
    monkeypatch.setattr(mappings, "_AT_MOST_IN_USE", [10**6])
    monkeypatch.setattr(mappings, "_CLEARERS", [ours := mock.Mock()])
    monkeypatch.setattr(mappings, "_count", lambda: left if ours.called else 10**6)
    with mock.patch("jax.clear_caches") as theirs, mock.patch("gc.collect"):
        mappings.make_room()
    assert ours.called and theirs.called == forgets


def name_of(recipe=None, device=0):
    return identity.program_name(recipe, (jax.devices("cpu")[device],))


def test_the_key_changes_with_every_setting_and_every_part_of_the_machine(monkeypatch):
    names = [name_of(), name_of(device=1)]
    other_route = Route.LOOP if is_wide() else Route.WIDE
    for context in (
        jax.enable_x64(False),
        jax.default_matmul_precision("bfloat16"),
        jax.threefry_partitionable(False),
        jax.numpy_rank_promotion("allow"),
        following(other_route),
    ):
        with context:
            names.append(name_of())
    changes = [
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setitem(xla.CPU_OPTIONS, "xla_cpu_prefer_vector_width", 128),
        lambda patch: patch.setitem(xla.__cpu_features__, "AVX2", not xla.__cpu_features__.get("AVX2")),
        lambda patch: patch.setattr(xla.platform, "machine", lambda: "other"),
        lambda patch: patch.setattr(sys, "version", "4.0"),
        lambda patch: patch.setattr(identity, "software", lambda: "edited"),
        *(
            lambda patch, library=library: patch.setattr(identity.metadata, "version", lambda name: name == library)
            for library in ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
        ),
    ]
    for change in [*changes, lambda patch: None]:
        with monkeypatch.context() as patch:
            change(patch)
            xla.hardware.cache_clear()
            identity._versions.cache_clear()
            names.append(name_of())
    assert names.pop() == names[0]
    assert len(set(names)) == len(names)


def test_the_key_changes_with_every_part_of_the_call():
    pairs = [
        jc.ParametricEstimator(),
        jc.ParametricEstimator("all"),
        jc.ParametricEstimator(criterion="bic"),
        jc.ParametricEstimator(method="itau"),
        jc.ParametricEstimator(rotations=False),
        jc.BernsteinEstimator(7),
        jc.BernsteinEstimator(8),
        jc.MixtureEstimator(),
    ]
    others = [
        *map(jc.VineEstimator, pairs),
        jc.VineEstimator(truncation=2),
        jc.VineEstimator(structure="dvine"),
        jc.Clayton(2.0),
        jc.Clayton(2.0, rotation=90),
        jc.GarchEstimator(),
        jc.GarchEstimator(min_alpha=0.03),
        *(jc.GarchEstimator(innovations=jc.distributions.UnitStudent(df)) for df in (5.0, 6.0)),
        *map(Partial, (jc.Clayton.base_tau, jc.Gumbel.base_tau)),
    ]
    shapes = [jax.ShapeDtypeStruct(*kind) for kind in (((5, 2), float), ((2, 5), float), ((5, 2), np.float32))]
    recipes = [*map(jax.tree.structure, pairs + others), *shapes, 1, 1.0, True, "1", (1,), [1]]
    assert len(set(map(name_of, recipes))) == len(recipes)
    assert name_of(jax.tree.structure(jc.VineEstimator())) == name_of(jax.tree.structure(others[0]))


def test_what_only_looks_built_in_is_foreign():
    def closure():
        return None

    closure.__module__, closure.__qualname__ = jc.save.__module__, "save"
    made = type(jc.Clayton)("Clayton", (jc.Clayton,), {})
    for recipe in (closure, made, object(), np.array([None]), Partial(close), dataclasses.make_dataclass("Own", [])()):
        with pytest.raises(identity.Foreign):
            name_of(recipe)


def test_those_used_longest_ago_go_when_the_folder_is_full(tmp_path):
    cache = Cache(tmp_path, most_bytes=3500)
    cache.open()
    (tmp_path / "notes.txt").write_text("not an entry")
    (tmp_path / "jit_f-0-cache").write_bytes(bytes(1000))
    for name in "abcd":
        time.sleep(0.02)
        cache.write(name, bytes(1000))
        time.sleep(0.02)
        assert cache.read("a") == bytes(1000)
    assert [path.name for path in cache.entries()] == ["a", "d", "c"]
    cache.clear()
    assert [path.name for path in tmp_path.rglob("*.*")] == ["notes.txt"] and not cache.entries()


def test_small_writes_keep_the_limit_and_seldom_list_the_folder(tmp_path):
    cache = Cache(tmp_path, most_bytes=20_000)
    cache.open()
    with mock.patch.object(cache, "entries", wraps=cache.entries) as listing:
        for name in range(500):
            cache.write(str(name), bytes(18))
            assert sum(path.stat().st_size for path in cache.programs.iterdir()) <= 20_000
    assert listing.call_count < 60
    assert len(cache.entries()) > 380


def test_the_entries_of_a_folder_that_the_user_gave_to_jax_are_left_alone(tmp_path):
    (tmp_path / "jit_f-0-cache").write_bytes(b"theirs")
    Cache.at(None, str(tmp_path)).clear()
    assert (tmp_path / "jit_f-0-cache").exists()


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    (tmp_path / "programs").mkdir()
    (tmp_path / "programs").chmod(0o777)
    with pytest.raises(PermissionError, match="other users"):
        Cache(tmp_path).open()


def test_jax_does_not_load_from_a_refused_folder_either(tmp_path):
    tmp_path.chmod(0o777)
    program = "import jax, jaxcop as jc; jc.setup(); print(jax.config.jax_compilation_cache_dir)"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    ran = subprocess.run([sys.executable, "-c", program], env=environment, check=True, capture_output=True, text=True)
    assert ran.stdout == "None\n" and "is not used" in ran.stderr


@pytest.mark.parametrize(("is_terminal", "patience", "notices"), [(True, 0.05, 1), (True, 60, 0), (False, 0.05, 0)])
def test_a_long_compilation_says_so_once_to_a_person(monkeypatch, is_terminal, patience, notices):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: is_terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(notice, "_PATIENCE_SECONDS", patience)
    monkeypatch.setattr(notice, "_SPELL", notice._Spell())
    for _ in range(3):
        with notice.compiling():
            time.sleep(0.2)
    assert screen.getvalue().count("compiling") == notices


def test_a_value_worked_out_while_tracing_is_real_in_a_rehearsal():
    def scaled(x):
        with jax.core.eval_context():
            tau = float(jc.Clayton(2.0).kendall_tau())
        return tau * x

    rehearse(lambda: run(scaled, np.ones(3)))
    close(run(scaled, np.ones(3)), [0.5] * 3)
