# SPDX-License-Identifier: GPL-3.0-or-later
import pytest

from arraycal.cli import doctor
from arraycal.version import gnuradio_refusal
from flowgraphs import COMMAND, ROOT, execute


@pytest.mark.parametrize("version", ["3.8.2.0", "3.10.1.1", "v3.10.4.0-12-gabc"])
def test_an_old_gnu_radio_is_refused_by_name(version):
    assert f"GNU Radio {version} is too old" in gnuradio_refusal(version)


@pytest.mark.parametrize("version", ["3.10.5.1", "3.10.9.2", "v3.10.12.0"])
def test_a_current_gnu_radio_is_taken(version):
    assert gnuradio_refusal(version) == ""


def test_what_a_b210_lacks_is_named_with_its_remedy(tmp_path, monkeypatch):
    monkeypatch.setenv("UHD_IMAGES_DIR", str(tmp_path))
    assert ["uhd_images_downloader" in remedy for _, remedy in doctor.b210_lacks()] == [True]
    for name in ("usrp_b200_fw.hex", "usrp_b210_fpga.bin"):
        (tmp_path / name).touch()
    assert list(doctor.b210_lacks()) == []
    monkeypatch.setenv("PATH", str(tmp_path))
    assert [remedy for _, remedy in doctor.b210_lacks()] == ["Install the package uhd-host."]


def test_doctor_finds_that_grc_lacks_the_blocks_and_its_fix_makes_examples_run(tmp_path):
    home = {"HOME": str(tmp_path)}
    before = execute(*COMMAND, "doctor", env=home)
    if before.returncode == 0:
        pytest.skip("the blocks are installed system-wide")
    assert [
        line.split(":")[0] for line in before.stdout.splitlines() if line.startswith("FIX")
    ] == ["FIX GRC"]
    assert execute(*COMMAND, "doctor", "--fix", env=home).returncode == 0
    done = execute("grcc", "-r", "-o", tmp_path, ROOT / "examples/relative_star.grc", env=home)
    assert done.stdout.count("c_std") == 5, done.stdout + done.stderr
