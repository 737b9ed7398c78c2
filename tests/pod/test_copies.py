"""The two ways in which the runner copies directories: to a spare volume, and to scratch space."""

import os

import pytest

from kubedag_runner.pod.environment import PodEnvironment, PodFilesystem
from kubedag_runner.pod.main import run_container
from kubedag_runner.pod.mirror import DirectoryMirror


def names_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


@pytest.fixture
def mirror(tmp_path):
    (tmp_path / "source/folder").mkdir(parents=True)
    (tmp_path / "source/folder/file").write_text("first")
    (tmp_path / "spare").mkdir()
    filled = DirectoryMirror(tmp_path / "source", tmp_path / "spare", read_only=False)
    filled.copy_in()
    return filled


def test_a_mirror_brings_back_the_containers_changes_and_keeps_those_of_other_steps(mirror):
    (mirror.source / "from-another-step").touch()
    (mirror.spare_volume / "folder/file").unlink()
    (mirror.spare_volume / "link").symlink_to("nowhere")
    os.mkfifo(mirror.spare_volume / "pipe")
    mirror.copy_out()
    assert names_in(mirror.source) == ["folder", "from-another-step", "link"]
    assert os.readlink(mirror.source / "link") == "nowhere"


def test_a_mirror_does_not_overwrite_what_only_another_step_has_changed(mirror):
    (mirror.source / "folder/file").write_text("from another step")
    mirror.copy_out()
    assert (mirror.source / "folder/file").read_text() == "from another step"


def test_a_mirror_deletes_nothing_through_a_link(mirror, tmp_path):
    (mirror.source / "folder").rename(tmp_path / "outside")
    (mirror.source / "folder").symlink_to(tmp_path / "outside")
    (mirror.spare_volume / "folder/file").unlink()
    mirror.copy_out()
    assert (tmp_path / "outside/file").read_text() == "first"


def test_a_cleared_mirror_leaves_its_source_alone(mirror):
    mirror.clear()
    assert names_in(mirror.spare_volume) == []
    assert names_in(mirror.source) == ["folder", "folder/file"]


async def test_scratch_space_starts_with_what_the_image_has_there(tmp_path):
    (tmp_path / "data/folder").mkdir(parents=True)
    (tmp_path / "data/folder/file").write_text("from the image")
    (tmp_path / "data/link").symlink_to("/nowhere")
    os.mkfifo(tmp_path / "data/pipe")
    scratch = tmp_path / "etc/kubedag/scratch"
    scratch.mkdir(parents=True)
    environment = PodEnvironment(PodFilesystem(tmp_path))
    assert await run_container(["--seed", "/data", "/not-in-the-image"], environment) == 0
    assert names_in(scratch) == ["0", "0/folder", "0/folder/file", "0/link", "1"]
    assert (scratch / "0/folder/file").read_text() == "from the image"
