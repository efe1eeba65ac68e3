"""What takes other processes: the compile cache, missing extras, jobs and Dask."""

import importlib
import io
import multiprocessing
import os
import re
import shutil
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

import dask
import joblib
import llvmlite.binding
import numba
import numpy as np
import pytest
from distributed import Client, LocalCluster
from joblib.externals.loky.backend.context import set_start_method
from numba.core import event
from numpy.testing import assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skohbk.dask
from skohbk import MomentumSearchCV, OHBKRegressor

from ..lazy import chunked, each_way, frame, series
from ..support import parameters_of, plain, raw_table, run_example, sparse, uniform

METHOD = "spawn" if sys.platform == "win32" else "forkserver"


def start(function, *arguments):
    """Call a function in a new process, and return its future."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context(METHOD))
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


@pytest.fixture(scope="module", autouse=True)
def quick_starts():
    multiprocessing.set_forkserver_preload(["tests.preloaded"])
    set_start_method(METHOD)  # for joblib
    start(os.getpid).result()  # before Dask names modules of its own
    with dask.config.set({"distributed.worker.multiprocessing-method": METHOD}):
        yield


@pytest.fixture
def package(tmp_path):
    """A copy of the package, under a name that no process has imported."""
    source, copy = Path(skohbk.__file__).parent, tmp_path / "skohbk_copy"
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "__init__.py").write_text("")
    return copy


def call_a_kernel(package, variables):
    """Return the result, and whether the process said that it was compiling."""
    os.environ.pop("NUMBA_CACHE_DIR", None)
    os.environ.update(variables)
    numba.config.reload_config()
    sys.path.insert(0, str(package.parent))
    sys.stderr = io.StringIO()
    # The smallest kernel that uses a helper from another file.
    kernel = importlib.import_module(f"{package.name}._data.rows").forward
    result = kernel(np.full((1, 1), 1e100), None, None, np.ones(1), 0.0, np.empty(1))
    return result, "compiling" in sys.stderr.getvalue()


def run(package, **variables):
    return start(call_a_kernel, package, variables).result()


def test_runs_where_no_cache_folder_can_be_made(package):
    # Files in the way of the folders stop even root, whom permissions do not.
    blocker = package / "_data" / "__pycache__"
    blocker.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    assert run(package, **places) == (True, True)
    assert not list(package.parent.rglob("*.nbi"))


def test_runs_from_a_zip_file(package):
    archive = shutil.make_archive(
        package.parent / "all", "zip", package.parent, package.name
    )
    shutil.rmtree(package)
    cache = str(package.parent / "cache")
    assert run(Path(archive, package.name), XDG_CACHE_HOME=cache) == (True, True)


def modules_compiled_by_a_first_call(cache):
    os.environ["NUMBA_CACHE_DIR"] = str(cache)
    numba.config.reload_config()
    X = np.random.default_rng(0).normal(size=(100, 5))
    with event.install_recorder("numba:compile") as recorder:
        OHBKRegressor().partial_fit(X[:, 1:], X[:, 0])
    return {one.data["dispatcher"].py_func.__module__ for _, one in recorder.buffer}


def test_first_noisy_batch_compiles_no_step(tmp_path):
    modules = start(modules_compiled_by_a_first_call, tmp_path).result()
    assert "skohbk._learners.exact.summary" in modules
    assert not [name for name in modules if "scaled" in name or "heavy_ball" in name]


def test_cache_survives_a_race_damage_and_an_upgrade(package):
    racers = [start(call_a_kernel, package, {}) for _ in range(2)]
    assert [racer.result()[0] for racer in racers] == [True] * 2
    assert run(package) == (True, False)
    for pattern in ("*.nbc", "*.nbi"):
        [file] = package.rglob(pattern)
        file.write_bytes(file.read_bytes()[:40])
        assert run(package) == (True, True)
    assert run(package) == (True, False)
    helper = package / "_data" / "block.py"
    helper.write_text(helper.read_text().replace("dot = 0.0", "dot = np.inf"))
    assert run(package) == (False, True)


def test_cache_tells_compiler_settings_apart_but_not_hosts_of_generic_code(package):
    assert run(package) == (True, True)
    assert run(package, NUMBA_OPT="0") == (True, True)
    assert run(package, NUMBA_CPU_NAME="generic") == (True, True)
    assert start(call_on_another_host, package).result() == (True, False)


def call_on_another_host(package):
    llvmlite.binding.get_host_cpu_name = lambda: "another"
    return call_a_kernel(package, {"NUMBA_CPU_NAME": "generic"})


def fork_while_a_thread_learns():
    """Return the exit code of a child, which must find the model as it was before."""
    X, y = raw_table(200_000)
    model = OHBKRegressor(verbose=1).partial_fit(X[:100], y[:100])
    expected = OHBKRegressor().partial_fit(X[:100], y[:100]).predict(X[:9])
    is_half_way, may_go_on = threading.Event(), threading.Event()

    def pause(bar, n_rows):
        is_half_way.set()
        may_go_on.wait(60)

    with patch("tqdm.tqdm.update", pause):
        writer = threading.Thread(target=model.partial_fit, args=(X, y))
        writer.start()
        is_half_way.wait(60)
        if not (child := os.fork()):
            signal.alarm(30)
            is_whole = np.array_equal(model.predict(X[:9]), expected)
            model.set_params(verbose=0).partial_fit(X[:5], y[:5])
            os._exit(0 if is_whole and model.n_samples_seen_ == 105 else 1)
        may_go_on.set()
        writer.join()
    return os.waitpid(child, 0)[1]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_child_forked_while_a_thread_learns_has_a_whole_model():
    assert start(fork_while_a_thread_learns).result() == 0


def test_disabled_jit_runs_the_kernels_in_python(package):
    assert run(package, NUMBA_DISABLE_JIT="1") == (True, False)


def learn_wide_sparse_rows_in_python(package):
    call_a_kernel(package, {"NUMBA_DISABLE_JIT": "1"})
    regressor = importlib.import_module(f"{package.name}._regressor").OHBKRegressor
    X, y, _ = sparse(40, 2**17, 5)
    return regressor().partial_fit(X, y).predict(X)


def test_disabled_jit_takes_wide_sparse_rows(package):
    X, y, _ = sparse(40, 2**17, 5)
    found = start(learn_wide_sparse_rows_in_python, package).result()
    assert np.allclose(found, OHBKRegressor().partial_fit(X, y).predict(X))


def import_without_extras(module):
    for name in list(sys.modules):
        if name.split(".")[0] in ("skohbk", "dask", "matplotlib"):
            del sys.modules[name]
    sys.modules["dask"] = sys.modules["matplotlib"] = None
    importlib.import_module(module)


@pytest.mark.parametrize(("module", "extra"), [("dask", "dask"), ("plotting", "plot")])
def test_missing_extras_are_named(module, extra):
    with pytest.raises(ImportError, match=re.escape(f"skohbk[{extra}]")):
        start(import_without_extras, f"skohbk.{module}").result()


def test_in_a_parallel_grid_search_over_meta_estimators():
    X, y = raw_table(30_000)  # large enough for joblib to pass it as a memory map
    model = TransformedTargetRegressor(
        make_pipeline(StandardScaler(), OHBKRegressor(random_state=0)),
        transformer=StandardScaler(),
    )
    grid = {"regressor__ohbkregressor__beta": [0.0, 0.3]}
    search = GridSearchCV(model, grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    assert search.best_score_ > 0.5


def test_parquet_example(tmp_path):
    printed = run_example("dask_parquet", tmp_path, "--files", "4")
    assert re.search(r"parallel=True: 200,000 rows .* error 0\.0", printed)


@pytest.fixture(scope="module")
def client():  # the tests that use it come last
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@each_way
def test_killing_a_worker_changes_nothing(client, parallel, tmp_path):
    X, y = raw_table(6000)
    lazy_X, lazy_y = chunked(X, y, 500)
    marker, test_process = tmp_path / "killed", os.getpid()

    def read(block, block_id=None):
        assert os.getpid() != test_process
        if block_id[0] == 7 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    model, options = (
        OHBKRegressor(exact=False, random_state=0),
        {"parallel": parallel, "n_rounds": 2},
    )
    fatal_X = lazy_X.map_blocks(read, meta=X[:0])
    survivor = skohbk.dask.fit(model, fatal_X, lazy_y, **options)
    assert marker.exists()
    with dask.config.set(scheduler="sync"):
        expected = skohbk.dask.fit(model, lazy_X, lazy_y, **options)
    assert_array_equal(parameters_of(survivor), parameters_of(expected))


def test_search_visits_the_partitions(client):
    X, y, _ = uniform(3000, 30)
    search = MomentumSearchCV(plain())
    lazy_X, lazy_y = frame(X, 5), series(y, 5)
    fitted = skohbk.dask.fit(search, lazy_X, lazy_y)
    with pytest.raises(TypeError, match="parallel=False"):
        skohbk.dask.fit(search, lazy_X, lazy_y, parallel=True)
    assert fitted.best_score_ == search.partial_fit(X, y).best_score_
    assert_array_equal(skohbk.dask.predict(fitted, lazy_X).compute(), search.predict(X))


@pytest.mark.parametrize("verbose", [0, 1])
def test_search_under_joblibs_dask_backend(client, verbose):
    X, y, _ = uniform(3000, 30)
    search = MomentumSearchCV(plain(), random_state=0, verbose=verbose)
    expected = search.fit(X, y).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask"):
        search.set_params(n_jobs=2).fit(X, y)
        assert_array_equal(search.cv_results_["mean_test_score"], expected)
        search.set_params(scoring=lambda model, X, y: os.getpid()).fit(X, y)
    assert search.cv_results_["split0_test_score"][0] in client.run(os.getpid).values()
