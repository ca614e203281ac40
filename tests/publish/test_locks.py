"""The heartbeat, on local files that are treated as remote."""

import json
import os
import time

import pytest

from linkspark import InputError, LinksparkError
from linkspark.publish import folder as folders
from linkspark.publish import locks
from linkspark.publish.folder import output_folder
from linkspark.storage import ArrowStorage


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "storage_for", lambda path, session: (ArrowStorage(path), path))
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.05)
    return tmp_path / "out"


def beats(folder):
    return [name for name in os.listdir(folder) if name.startswith("_heartbeat")]


def left_by_a_dead_run(folder, seconds_ago):
    folder.mkdir()
    (folder / "_linkspark").touch()
    (folder / "_heartbeat-dead-7").touch()
    os.utime(folder / "_heartbeat-dead-7", (time.time() - seconds_ago,) * 2)


def test_a_living_run_keeps_its_folder(out):
    with output_folder(out.as_uri(), False) as first:
        first.write("records/part-0.parquet", "first")
        with pytest.raises(InputError, match="Another run"), output_folder(out.as_uri(), True):
            pass
    assert (out / "records/part-0.parquet").read_text() == "first"
    assert set(os.listdir(out)) == {"_SUCCESS", "_linkspark", "records"}


def test_at_no_moment_does_a_held_folder_look_free(out, monkeypatch):
    found = []

    def watched(method):
        def run(storage, path, *more):
            assert method.__name__ == "delete" or not storage.exists(path)
            method(storage, path, *more)
            found.append(len(beats(out)))

        return run

    with output_folder(out.as_uri(), False), monkeypatch.context() as patch:
        for name in ("write", "delete"):
            patch.setattr(ArrowStorage, name, watched(getattr(ArrowStorage, name)))
        deadline = time.monotonic() + 20
        while len(found) < 6 and time.monotonic() < deadline:
            time.sleep(0.01)
        seen = set(found)
    assert seen == {1, 2}


@pytest.mark.parametrize(("seconds_ago", "least_wait"), [(locks.LAPSE_SECONDS - 1, 0.5), (5000, 0)])
def test_a_restarted_driver_waits_for_its_predecessor_to_lapse(out, seconds_ago, least_wait):
    left_by_a_dead_run(out, seconds_ago)
    began = time.monotonic()
    with output_folder(out.as_uri(), False) as folder:
        assert least_wait < time.monotonic() - began < 30
        folder.write("model.json", "second attempt")
    assert set(os.listdir(out)) == {"_SUCCESS", "_linkspark", "model.json"}


def test_a_run_that_was_taken_for_dead_publishes_nothing(out, monkeypatch):
    monkeypatch.setattr(locks, "BEAT_SECONDS", 1000)
    with pytest.raises(LinksparkError, match="taken over"), output_folder(out.as_uri(), True) as stalled:
        os.utime(out / beats(out)[0], (0, 0))
        with output_folder(out.as_uri(), True) as newcomer:
            newcomer.write("model.json", "new")
        stalled.write("model.json", "late")
    assert (out / "model.json").read_text() == "new"
    assert not beats(out)


def test_a_run_of_the_first_release_is_respected(out):
    left_by_a_dead_run(out, 5000)
    (out / "_linkspark").write_text(json.dumps({"run": "other", "at": time.time()}))
    with pytest.raises(InputError, match="Another run"), output_folder(out.as_uri(), True):
        pass
    (out / "_linkspark").write_text(json.dumps({"run": "other", "at": 0}))
    with pytest.raises(LinksparkError, match="taken over"), output_folder(out.as_uri(), True):
        (out / "_linkspark").write_text(json.dumps({"run": "other", "at": time.time()}))


def test_the_overlap_guard_sees_past_an_at_sign(out):
    home = out.parent / "a:b/alice@corp.example"
    with (
        pytest.raises(InputError, match="inside one another"),
        output_folder(f"file://{home}/out", True, None, [f"file://{home}"]),
    ):
        pass
