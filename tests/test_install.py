"""Installations that will not work say what to do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gsav_fem._requirements import require_real, require_recent

from launch import ROOT


def test_an_import_without_dolfinx_explains_both_routes(tmp_path):
    # An interpreter that has NumPy and nothing else.
    for package in Path(np.__file__).parent.parent.glob("numpy*"):
        (tmp_path / package.name).symlink_to(package)
    command = [sys.executable, "-S", "-c", "import gsav_fem"]
    env = os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT}"}
    error = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60).stderr
    assert "ImportError: gsav-fem needs DOLFINx" in error
    assert 'pip install ".[dolfinx]"' in error and "your own DOLFINx" in error


def test_an_installed_package_has_every_file(tmp_path):
    """The other tests import the checkout, so they would not miss one."""
    skipped = shutil.ignore_patterns("__pycache__")
    source = shutil.copytree(ROOT / "gsav_fem", tmp_path / "gsav_fem", ignore=skipped)
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "-c", "import setuptools; setuptools.setup()", "build_py", "-d", "b"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, timeout=60)

    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}

    assert files(tmp_path / "b" / "gsav_fem") == files(source)


def test_an_old_dolfinx_is_named():
    for version in ("0.9.0", "0.10.0.post5", "0.2"):
        with pytest.raises(ImportError, match=f"0.11 or later, but .* has DOLFINx {version}"):
            require_recent(version)
    for version in ("0.11.0.post0", "0.11.0rc1", "0.12.0.dev0", "1.0"):
        require_recent(version)


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_petsc_must_have_real_doubles(scalar):
    with pytest.raises(ImportError, match=f"has {scalar.__name__}. Switch to a real build"):
        require_real(scalar)


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="no prebuilt DOLFINx here")
@pytest.mark.parametrize(
    ("missing", "cure"), [("CC", "apt install gcc"), ("PYTHON", "pyenv install 3.12")]
)
def test_set_up_says_what_to_install(tmp_path, missing, cure):
    script = shutil.copytree(ROOT / "scripts", tmp_path / "scripts") / "make-venv"
    env = os.environ | {missing: str(tmp_path / "absent")}
    result = subprocess.run([script], env=env, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1 and cure in result.stderr
    assert not (tmp_path / ".venv").exists()
