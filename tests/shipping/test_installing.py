"""The package as users get it: installed away from the checkout, with no kernels compiled yet."""

import json
import shutil
import subprocess
import sys
import venv

import numpy as np
import pytest
from support import reference
from support.processes import ENVIRONMENT, ROOT, system_tool

from ps.base.jit import cache, compiling
from ps.data.rows.loops import count_columns

pytestmark = pytest.mark.slow
_PROBES = shutil.ignore_patterns("probe-*")


def run(*args, **options):
    done = subprocess.run(args, capture_output=True, text=True, env=ENVIRONMENT, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def as_wheel(source):
    run(sys.executable, "-m", "build", "--no-isolation", source)  # By way of the sdist.
    return next(source.glob("dist/*.whl"))


def as_git_url(source):
    system_tool("git")
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Add the source"]):
        run("git", *identity, *command, cwd=source)
    return f"git+{source.as_uri()}"


def install(package, tmp_path):
    """Into a new environment. Returns its folder, and its site-packages."""
    source, home = tmp_path / "source", tmp_path / "venv"
    for folder in ("ps", "server", "worker"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)

    # The dependencies are borrowed, so that no index is needed. The editable install is not.
    venv.create(home)
    (site,) = home.glob("lib/python*/site-packages")
    (site / "borrowed.pth").write_text("\n".join(p for p in sys.path if p.endswith("-packages")))
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(home / "bin/python", "-m", "pip", "install", *offline, package(source), cwd=tmp_path)
    shutil.rmtree(source)
    for shadow in ("server.py", "worker.py", "ps.py"):
        (tmp_path / shadow).write_text("raise SystemExit('shadowed')")
    return home, site


def lend_kernels(site):
    """Compiling them again would take most of the test's time."""
    folder = cache._cache_folder()[0]
    shutil.copytree(folder, site / "ps/__pycache__" / folder.name, ignore=_PROBES)


def test_an_install_from_git_has_the_same_files_as_a_wheel(tmp_path):
    def files(package):
        (folder := tmp_path / package.__name__).mkdir()
        home, site = install(package, folder)
        found = [*(home / "bin").glob("cocoa*"), *site.glob("ps*/**/*")]
        return {path.relative_to(home) for path in found}

    assert files(as_git_url) == files(as_wheel) != set()


def test_an_installed_copy_runs_the_distributed_job_and_compiles_only_once(small, tmp_path):
    home, site = install(as_wheel, tmp_path)
    train = [home / "bin/cocoa", "train", small[0], "--workers=2", "--loss=logistic", "--json"]
    first, second = run(*train, cwd=tmp_path), run(*train, cwd=tmp_path)
    result = json.loads(first.stdout)
    assert result["dual"] <= reference.optimum("logistic", *small[1:], 1 / 300) <= result["primal"]
    assert result["converged"]
    assert result["bytes_sent"] > 0
    assert first.stderr.count("compiling kernels") == 1
    assert "compiling" not in second.stderr
    assert (site / "ps_server/monitoring/page/index.html").exists()
    for daemon in ("cocoa-server", "cocoa-worker"):
        assert "Usage" in run(home / "bin" / daemon, "--help", cwd=tmp_path).stdout


def test_an_installed_wheel_runs_the_dask_example_with_no_home(tmp_path):
    pytest.importorskip("distributed", reason="`make tools` installs it")
    home, site = install(as_wheel, tmp_path)
    lend_kernels(site)
    for folder in ("elsewhere", "tmp"):
        (tmp_path / folder).mkdir()
    example = shutil.copy(ROOT / "examples/train_on_dask.py", tmp_path / "elsewhere")
    homeless = ["env", "-uNUMBA_CACHE_DIR", "-uXDG_CACHE_HOME", "HOME=/dev/null"]
    command = [*homeless, f"TMPDIR={tmp_path / 'tmp'}", home / "bin/python", example]
    array, frame = run(*command, cwd=tmp_path / "elsewhere").stdout.splitlines()
    assert array.startswith("array: converged")
    assert float(array.split()[-1].rstrip("%")) > 99
    assert frame.startswith("frame: converged")
    assert float(frame.split()[-1]) == pytest.approx(10, abs=0.1)


def test_kernels_work_where_no_cache_is_writable(monkeypatch, caplog):
    monkeypatch.setattr(cache, "_is_writable", lambda _: False)
    monkeypatch.setattr(cache, "_cache_folder", cache._cache_folder.__wrapped__)
    compiling.kernel(count_columns.py_func)(np.ones(3, "u2"), counts := np.zeros(2, int))
    assert counts.tolist() == [0, 3]
    assert "set NUMBA_CACHE_DIR" in caplog.text


def test_a_read_only_cache_is_read_and_left_alone(tmp_path):
    """As in a container image. Root could write anywhere, so the test says that it cannot."""
    script = """if True:
        import logging, sys, numpy
        from ps.base.jit import cache
        logging.basicConfig(level=logging.INFO)
        if sys.argv[1] == "read-only":
            cache._is_writable = lambda _: False
        from ps.data.rows.loops import count_columns
        count_columns(numpy.zeros(1, sys.argv[2]), numpy.zeros(1, int))
    """

    def compiles(*how):
        env = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", script, *how], env=env, capture_output=True)
        assert done.returncode == 0, done.stderr
        return b"compiling" in done.stderr

    def written():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    assert compiles("writable", "u2")
    warmed = written()
    assert (compiles("read-only", "u2"), compiles("read-only", "u4")) == (False, True)
    assert written() == warmed


def test_the_demo_prints_its_gap_and_accuracy(tmp_path):
    shown = run(sys.executable, ROOT / "examples/demo.py", cwd=tmp_path).stdout
    assert "converged" in shown
    assert float(shown.split("  gap")[1].split()[0]) <= 1e-4
    assert float(shown.split("test accuracy")[1].split("%")[0]) > 90
