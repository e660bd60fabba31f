import errno
from pathlib import Path

import pytest

from geodisagg import GeodisaggError, OutputError
from geodisagg.io.atomic import CANCEL_VARIABLE, replacing, replacing_together

OLD = {"a": "old", "c": "old", "mine": "old"}
NEW = {"a": "new", "b": "new", "c": "new"}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "out").mkdir()
    for name, text in OLD.items():
        (folder / name).write_text(text)
    return folder


def held(folder):
    return {one.name: held(one) if one.is_dir() else one.read_text() for one in folder.iterdir()}


def write(folder, then=lambda drafts: None):
    with replacing_together(folder) as drafts:
        for name, text in NEW.items():
            with replacing(drafts / name) as draft:
                draft.write_text(text)
        then(drafts)


def refuse_to_replace(monkeypatch, target, error):
    replace = Path.replace

    def refusing(self, other):
        if other == target and not self.name.startswith("old-"):
            raise error
        return replace(self, other)

    monkeypatch.setattr(Path, "replace", refusing)


def test_all_are_replaced_through_links_and_other_files_stay(folder, tmp_path):
    (folder / "c").symlink_to((folder / "c").rename(tmp_path / "elsewhere"))
    (folder / "a.aux.xml").write_text("stale statistics")
    write(folder)
    assert held(folder) == OLD | NEW
    assert (tmp_path / "elsewhere").read_text() == "new"


def test_a_failure_at_the_last_draft_changes_nothing_and_names_the_real_file(folder):
    def fill_the_disk(drafts):
        with replacing(drafts / "d"):
            raise OSError(errno.ENOSPC, "No space left")

    with pytest.raises(OutputError) as raised:
        write(folder, fill_the_disk)
    assert f"{folder / 'd'}: No space left" in str(raised.value)
    assert held(folder) == OLD


@pytest.mark.parametrize("has_links", [True, False])
def test_a_refused_swap_is_undone_and_the_new_files_are_kept(folder, monkeypatch, has_links):
    def no_link(*_):
        raise OSError(errno.EPERM, "No hard links")

    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", no_link)
    refuse_to_replace(monkeypatch, folder / "c", PermissionError(errno.EACCES, "In use"))
    with pytest.raises(OutputError, match=r"c: In use.*kept in .*new"):
        write(folder)
    assert held(folder) == OLD | {"new": NEW}


def test_an_interrupt_amid_the_swaps_is_undone(folder, monkeypatch):
    refuse_to_replace(monkeypatch, folder / "c", KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        write(folder)
    assert held(folder) == OLD


def test_the_cancel_file_goes_to_whoever_comes_first(folder, tmp_path, monkeypatch):
    monkeypatch.setenv(CANCEL_VARIABLE, str(token := tmp_path / "cancel"))
    with pytest.raises(GeodisaggError, match="Cancelled"):
        write(folder, lambda _: token.touch(exist_ok=False))
    assert held(folder) == OLD
    token.unlink()
    write(folder)
    assert token.exists()


def test_a_result_whose_report_fails_leaves_the_old_files(folder, sample_result, monkeypatch):
    def fail(*_):
        raise KeyboardInterrupt

    (folder / "result.gpkg").write_text("old")
    monkeypatch.setattr(type(sample_result), "to_report", fail)
    with pytest.raises(KeyboardInterrupt):
        sample_result.save(folder)
    assert held(folder) == OLD | {"result.gpkg": "old"}
