"""The compile cache is never stale, and compiling does not depend on it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skohbk

# The smallest kernel that uses a helper from another file.
RUN = """
import numpy as np
from skohbk._kernels.products import are_moderate
print(are_moderate(np.full((1, 1), 1e100), np.ones(1)))
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the kernels alone, which imports quickly."""
    source, copy = Path(skohbk.__file__).parent, tmp_path / "skohbk"
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "__init__.py").write_text("")
    return copy


def start(package, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", RUN]
    return subprocess.Popen(
        command, cwd=package.parent, env=environment | variables, **pipes
    )


def run(package, **variables):
    """Return the result, and whether the process said that it was compiling."""
    output, errors = start(package, **variables).communicate()
    return output.strip(), "compiling" in errors


def test_runs_where_no_cache_folder_can_be_made(package):
    # Files in the way of the folders stop even root, whom permissions do not.
    blocker = package / "_kernels" / "__pycache__"
    blocker.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    assert run(package, **places) == ("True", True)
    assert not list(package.parent.rglob("*.nbi"))


def test_cache_survives_a_race_damage_and_an_upgrade(package):
    racers = [start(package) for _ in range(2)]
    assert [racer.communicate()[0] for racer in racers] == ["True\n"] * 2
    assert run(package) == ("True", False)
    for pattern in ("*.nbc", "*.nbi"):
        [file] = package.rglob(pattern)
        file.write_bytes(file.read_bytes()[:40])
        assert run(package) == ("True", True)
    assert run(package) == ("True", False)
    helper = package / "_kernels" / "step.py"
    helper.write_text(helper.read_text().replace("SQUARE = 1e280", "SQUARE = 1e80"))
    assert run(package) == ("False", True)


def test_disabled_jit_is_explained(package):
    errors = start(package, NUMBA_DISABLE_JIT="1").communicate()[1]
    assert "cannot run under NUMBA_DISABLE_JIT=1" in errors
