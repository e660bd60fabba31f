import os
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

import geodisagg as gd
from geodisagg.cli import app


def call(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_the_command_runs_from_a_notebook_in_another_environment(tmp_path):
    probe = "from geodisagg.cli import app; app()"
    command = [sys.executable, "-c", probe, "rasterize", "none.gpkg", "-o", "none.tif"]
    variables = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert "Cannot read none.gpkg" in done.stderr


def test_sample_check_and_run(tmp_path, sample_result):
    study = tmp_path / "new folder" / "study.toml"
    assert call("sample", study.parent).exit_code == 0
    checked = call("check", study)
    assert checked.exit_code == 0
    assert f"{len(sample_result.units):,} units" in checked.stdout

    done = call("run", study, "-o", tmp_path / "out")
    assert done.exit_code == 0
    assert sample_result.summary() in done.stdout
    assert "points are used" in done.stderr
    written = gd.load(tmp_path / "out" / "result.gpkg")
    pd.testing.assert_frame_equal(written.shares, sample_result.shares, atol=1e-6)


@pytest.mark.parametrize("command", ["check", "run"])
def test_faulty_inputs_are_all_named_and_exit_with_two(sample_copy, command, monkeypatch):
    monkeypatch.chdir(sample_copy)
    lost = ["rainfall.tif", "points.csv", "region_totals.csv"]
    for name in lost:
        (sample_copy / name).unlink()
    done = call(command, "study.toml")
    assert done.exit_code == 2
    assert all(name in done.stderr for name in lost)
    assert not (sample_copy / "out" / "result.gpkg").exists()


def test_an_output_folder_that_is_a_file_is_refused(sample_copy):
    done = call("run", sample_copy / "study.toml", "-o", sample_copy / "points.csv")
    assert done.exit_code == 2
    assert "points.csv cannot be made" in done.stderr


def test_the_command_line_starts_without_the_numerical_libraries():
    probe = "import sys, geodisagg.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", probe], text=True).split()
    assert "typer" in loaded
    assert not {"numpy", "pandas", "numba", "pydantic"} & set(loaded)


def test_a_default_run_loads_no_slow_library_that_it_can_do_without(sample_copy, tmp_path):
    probe = "import sys, geodisagg.cli as c; c.app(standalone_mode=False); print(*sys.modules)"
    run = "run", sample_copy / "study.toml", "-o", tmp_path / "out"
    loaded = subprocess.check_output([sys.executable, "-c", probe, *run], text=True).split()
    assert "geodisagg.export.report.page" in loaded
    needless = {"matplotlib", "formulaic", "libpysal", "openpyxl", "distributed", "pyarrow.parquet"}
    needless |= {"geodisagg.projection"}
    needless |= {f"scipy.{part}" for part in ("optimize", "interpolate", "ndimage", "stats")}
    assert not needless & set(loaded)
