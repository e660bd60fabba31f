"""The package works once installed, away from the checkout."""

import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from geodisagg.export.qgis.plugin_zip import write_plugin
from tests.needs import require

CHECKOUT = Path(__file__).parents[1]
INSPECT = """
import geodisagg as gd
shares = gd.load("out/result.gpkg").shares
print(gd.__file__, " ".join(shares.columns), abs(shares.sum(axis=1) - 1).max(), sep="\\n")
"""


def call(*command, cwd):
    # These variables would lead Python or git back to the checkout.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the checkout as it stands, uncommitted changes included."""
    require("git")
    copy = tmp_path_factory.mktemp("repository")
    names = call("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=CHECKOUT).split("\0")
    for name in names:
        if (CHECKOUT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, copy / name)
    settings = ["-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*settings, "commit", "-m", "Snapshot"]):
        call("git", *arguments, cwd=copy)
    return copy


def wheel(repository, folder):
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, cwd=repository)
    (built,) = folder.glob("*.whl")
    return built


def git_url(repository, folder):
    return f"git+{repository.as_uri()}"


def install(source, environment):
    """Install into a new environment that borrows this one's dependencies; return its scripts."""
    venv.create(environment, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", vars={"base": environment, "platbase": environment})
    # Python ignores the .pth files of a borrowed folder, so the editable install stays hidden.
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    scripts = Path(paths["scripts"])
    options = ["--no-deps", "--no-build-isolation", "--ignore-installed"]
    call(scripts / "python", "-m", "pip", "install", *options, source, cwd=environment)
    return scripts


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_writes_and_runs_the_sample(source, repository, tmp_path):
    environment = tmp_path / "environment"
    scripts = install(source(repository, tmp_path), environment)

    call(scripts / "geodisagg", "sample", "study", cwd=tmp_path)
    call(scripts / "geodisagg", "run", "study/study.toml", "-o", "out", cwd=tmp_path)
    module, classes, excess = call(scripts / "python", "-c", INSPECT, cwd=tmp_path).splitlines()

    assert Path(module).is_relative_to(environment)
    assert Path(module).with_name("py.typed").exists()
    shipped = {file.name for file in Path(module).with_name("layers").glob("*.toml")}
    assert shipped == {file.name for file in (CHECKOUT / "layers").glob("*.toml")}
    assert {"SWHE", "OLIV", "OTHER"} <= set(classes.split())
    assert float(excess) < 1e-6

    call(scripts / "geodisagg", "plugin", "-o", "installed.zip", cwd=tmp_path)
    write_plugin(tmp_path / "checkout.zip")
    assert (tmp_path / "installed.zip").read_bytes() == (tmp_path / "checkout.zip").read_bytes()
