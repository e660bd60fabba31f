from geodisagg import __version__
from tests.conftest import SAMPLE
from tests.qgis_plugin.harness import write_command

# A command that is already swapping its files in when the cancel comes.
STAND_IN = f"""
import json, os, pathlib, time
if sys.argv[1] == "crash":
    raise KeyError("a bug")
if sys.argv[1] != "late":
    sys.exit(print("geodisagg {__version__}", "--progress"))
pathlib.Path(os.environ["GEODISAGG_CANCEL_FILE"]).touch()
print(json.dumps(dict(event="progress", fraction=0.99, stage="Writing files")))
time.sleep(0.5)
print("stray text")
print(json.dumps(dict(event="note", level="info", stage="units", text="Filled.")))
print(json.dumps(dict(event="note", level="warning", stage="totals", text="Relaxed.")))
print(json.dumps(dict(event="message", text=" ".join(os.environ))))
"""


def test_qgis_process_loads_the_plugin_and_shows_our_message(recent_qgis):
    done = recent_qgis.process("run", "geodisagg:setup", "--", "SOURCE=geodisagg")
    assert done.returncode != 0
    assert "'geodisagg' is no source" in done.stderr
    assert "Traceback" not in done.stderr


def test_progress_notes_errors_and_cancels_reach_qgis(qgis, tmp_path):
    (out := tmp_path / "mon résultat").mkdir()
    old = dict.fromkeys(["result.gpkg", "result.qgz", "report.html"], b"old")
    for name, content in old.items():
        (out / name).write_bytes(content)
    study, stand_in = SAMPLE / "study.toml", write_command(tmp_path / "stand in", STAND_IN)
    calls = {
        # By then the GeoPackage is written.
        "cancelled": {"arguments": ["run", study, "-o", out], "cancel_at": 85},
        "faulty": {"arguments": ["sample", out / "result.gpkg"]},
        "late": {"arguments": ["late"], "cancel_at": 50, "setting": stand_in},
        "crashed": {"arguments": ["crash"], "setting": stand_in},
    }
    cancelled, faulty, late, crashed = qgis.script("call.py", calls).values()

    assert cancelled["error"] == "Cancelled."
    assert cancelled["bar"] == sorted(cancelled["bar"])
    assert 85 <= cancelled["bar"][-1] < 99
    assert {file.name: file.read_bytes() for file in out.iterdir() if file.is_file()} == old

    assert faulty["error"] == f"The folder {out / 'result.gpkg'} cannot be made: File exists."
    assert late["info"] == ["Note: Filled.", *late["lines"]]
    assert late["warnings"][0] == "Warning: Relaxed."
    assert "too late to cancel" in late["warnings"][1]
    foreign = ("PYTHONHOME", "PYTHONPATH", "PROJ_", "GDAL_", "QT_", "QGIS_")
    assert "HOME" in (variables := late["lines"][0].split())
    assert [key for key in variables if key.startswith(foreign)] == []
    assert "stopped unexpectedly" in crashed["error"]
    assert crashed["error"].endswith("KeyError: 'a bug'")
