def test_qgis_process_loads_the_plugin(recent_qgis):
    assert "* geodisagg_qgis" in recent_qgis.process("plugins").stdout


def test_the_command_runs(qgis, tmp_path):
    name, lines = qgis.script("call.py", "sample", tmp_path)
    assert name == "geodisagg"
    assert lines[0].startswith("Wrote a synthetic study")
