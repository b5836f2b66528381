import errno
import os
from pathlib import Path

import numpy as np
import pytest

from quat_ici_ros.core.tables import PoseTable
from quat_ici_ros.files.output import MANIFEST, read_estimates, staged_folder, write_atomically, write_estimates
from quat_ici_ros.files.recording import read_recording, write_recording
from support.sample_files import VERSION_1, plain, refusal

POSES = read_estimates(VERSION_1 / "result")["west"]


def write(out, *names):
    with staged_folder(out) as stage:
        write_estimates(stage, dict.fromkeys(names, POSES))


def snapshot(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_digits_keep_poses_exact_and_covariances_definite(tmp_path):
    generator = np.random.default_rng(3)
    axes = np.linalg.qr(generator.normal(size=(6, 6)))[0]
    covariances = np.tile(axes @ np.diag(np.logspace(-10, 1, 6)) @ axes.T, (20, 1, 1))
    orientations = generator.normal(size=(20, 4))
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    stamps_ns, positions = (np.arange(20) - 3) * 50_000_001, 5e6 + generator.normal(size=(20, 3))
    write_estimates(tmp_path, {"a": PoseTable(stamps_ns, positions, orientations, covariances, positions / 1e6)})
    read = read_estimates(tmp_path)["a"]
    assert read.stamps_ns.tolist() == stamps_ns.tolist()
    np.testing.assert_allclose(read.positions, positions, rtol=0, atol=2e-9)
    np.testing.assert_allclose(read.orientations_xyzw, orientations, rtol=0, atol=2e-12)
    np.testing.assert_allclose(np.linalg.eigvalsh(read.covariances[0]), np.logspace(-10, 1, 6), rtol=0.01)
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "a.tum"), np.c_[stamps_ns / 1e9, positions, orientations], atol=2e-9
    )


def test_a_camera_that_never_tracked_has_only_a_header(tmp_path):
    write_estimates(tmp_path, {"blind": PoseTable.of([])})
    assert read_estimates(tmp_path)["blind"].covariances.shape == (0, 6, 6)


def test_an_earlier_result_goes_and_the_users_files_stay(tmp_path):
    with staged_folder(tmp_path) as stage:
        write_estimates(stage, {"central": POSES, "old": POSES})
        for folder in ("bag", "plots"):
            (stage / folder).mkdir()
            (stage / folder / "ours").touch()
    (tmp_path / "best.csv").write_bytes((tmp_path / "old.csv").read_bytes())
    (tmp_path / "plots/theirs").touch()
    write(tmp_path, "a")
    assert set(snapshot(tmp_path)) == {MANIFEST, "a.csv", "a.tum", "best.csv", "plots", "plots/theirs"}


def test_central_goes_even_if_the_list_of_files_was_lost(tmp_path):
    write_estimates(tmp_path, {"central": POSES})
    write(tmp_path, "a")
    assert list(read_estimates(tmp_path)) == ["a"]


@pytest.mark.parametrize("place", [".", "recording"])
def test_results_never_remove_the_recording_beside_them(tmp_path, place):
    recording = read_recording(VERSION_1)
    with staged_folder(tmp_path) as stage:
        write_recording(stage / place, recording)
    write(tmp_path, "a")
    write(tmp_path, "b")
    assert plain(read_recording(tmp_path / place)) == plain(recording)


def test_nothing_outside_the_folder_is_written_or_removed(tmp_path):
    out = tmp_path / "out"
    write(out, "a")
    (tmp_path / "precious").touch()
    (out / "link").symlink_to(tmp_path)
    (out / MANIFEST).write_text(f"../precious\n{tmp_path}/precious\nlink/precious\n..\n\n")
    write(out, "a")
    assert "cannot name a file" in refusal(write, out, "../escaped")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "precious"]


def test_a_failed_run_leaves_everything_as_it_was(tmp_path):
    def fail(out):
        with staged_folder(out) as stage:
            write_estimates(stage, {"b": POSES})
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write(tmp_path, "a")
    before = snapshot(tmp_path)
    for out in (tmp_path, tmp_path / "new/folder"):
        assert "Free some space" in refusal(fail, out)
        assert snapshot(tmp_path) == before


@pytest.mark.parametrize("step", range(10))
def test_an_interrupt_at_any_move_restores_the_earlier_result(tmp_path, monkeypatch, step):
    write(tmp_path, "a", "central")
    before, move, calls = snapshot(tmp_path), Path.replace, iter(range(100))

    def interrupted(source, destination):
        if next(calls) == step:
            raise KeyboardInterrupt
        return move(source, destination)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, "a", "b")
    assert snapshot(tmp_path) == before


def test_a_place_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "a.csv").mkdir()
    for out in (tmp_path / "file", tmp_path / "file/below", tmp_path / ("long" * 100)):
        assert "cannot be written" in refusal(write, out, "a")
    assert "a folder stands where" in refusal(write, tmp_path, "a")
    for path in (tmp_path, tmp_path / "file/below"):
        assert "cannot be written" in refusal(write_atomically, path, "text")


def test_replacing_a_file_keeps_its_link_and_permissions(tmp_path):
    (tmp_path / "real").touch(0o640)
    (tmp_path / "link").symlink_to("real")
    write_atomically(tmp_path / "link", "new")
    assert snapshot(tmp_path) == {"real": b"new", "link": b"new"}
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640
