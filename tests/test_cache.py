"""Compiling does not depend on a writable cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import skohbk

FIT = """
import skohbk
model = skohbk.OHBKRegressor(0, fit_intercept=False).partial_fit([[2.0]], [6.0])
print(skohbk.__file__, model.coef_)
"""


def test_fits_where_no_cache_folder_can_be_made(tmp_path):
    # Files in the way of the folders stop even root, whom permissions do not.
    package = tmp_path / "skohbk"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(skohbk.__file__).parent, package, ignore=ignore)
    blocker = package / "_kernels" / "__pycache__"
    blocker.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    output = subprocess.check_output(
        [sys.executable, "-c", FIT], cwd=tmp_path, env=os.environ | places, text=True
    )
    assert output.split() == [str(package / "__init__.py"), "[3.]"]
    assert not list(tmp_path.rglob("*.nbi"))
