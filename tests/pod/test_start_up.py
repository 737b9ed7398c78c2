"""What the runner's process does before it runs anything."""

import subprocess
import sys
from pathlib import Path

from kubedag_runner.pod.environment import PodEnvironment, PodFilesystem
from kubedag_runner.pod.main import run_container


def test_a_plain_run_imports_no_model_of_the_protocol():
    script = "import sys, kubedag_runner.pod.main; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "kubedag_runner.pod.uploader" in modules
    assert "kubedag_runner.protocol.message" not in modules
    assert "tarfile" not in modules


def test_the_images_entrypoint_is_the_runner():
    program = Path(sys.executable).with_name("kubedag-runner")
    assert "Runs one DAGRun" in subprocess.check_output([program, "--help"], text=True)


async def test_a_runner_without_its_arguments_says_which_it_needs(tmp_path, capsys):
    assert await run_container(["--run=a"], PodEnvironment(PodFilesystem(tmp_path))) == 1
    assert "without --namespace, --run and --store" in capsys.readouterr().err


def test_a_mount_point_with_a_space_is_read_as_the_kernel_writes_it(tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/mountinfo").write_text(r"36 35 98:0 / /my\040data rw - ext4 /dev/sda rw")
    assert PodFilesystem(tmp_path).mount_points() == {tmp_path, tmp_path / "my data"}
