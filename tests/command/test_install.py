# SPDX-License-Identifier: GPL-3.0-or-later
"""Each way to install, in a fresh environment outside the checkout. These use the package index."""

import shutil
import sys

import numpy as np
import pytest

from flowgraphs import ROOT, execute

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
SYSTEM_PYTHON = sys._base_executable
TABLE = ROOT / "tests/files/samples/measurement.csv"


@pytest.fixture
def sh(tmp_path):
    """Runs a command that must succeed."""

    def run(*arguments, **env):
        done = execute(
            *arguments,
            timeout_s=880,
            cwd=tmp_path,
            env={"CMAKE_BUILD_PARALLEL_LEVEL": "2"} | env,
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    return run


def test_a_wheel_from_a_git_url_runs_the_demo_and_leaves_gnu_radio_working(sh, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    pip, command, home = tmp_path / "env/bin/pip", tmp_path / "env/bin/arraycal", str(tmp_path)
    sh(SYSTEM_PYTHON, "-m", "venv", "--system-site-packages", "env")
    quick_build = "--config-settings=cmake.define.CMAKE_CXX_FLAGS_RELEASE=-O1"
    sh(pip, "wheel", "--no-deps", quick_build, f"git+{ROOT.as_uri()}")
    sh(pip, "install", *tmp_path.glob("*.whl"))
    assert (
        sh(
            pip.with_name("python"),
            "-c",
            "from gnuradio import gr; import numpy; print(numpy.__version__)",
        ).strip()
        == np.__version__
    )
    assert "PASSED" in sh(command, "demo")
    assert "PASSED" in sh(command, "demo", "--usrp")
    sh(command, "doctor", "--fix", HOME=home)
    example = next(tmp_path.glob("env/lib/*/site-packages/arraycal/share/examples/full_chain.grc"))
    assert sh("grcc", "-r", "-o", tmp_path, example, HOME=home).count("c_std") == 5


def test_cmake_install_needs_only_debians_packages_and_no_virtual_usrp(sh, tmp_path):
    prefix, source = tmp_path / "prefix", tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build"))
    (source / "lib/virtual_usrp/config.h").write_text("#include <another_uhd.hpp>\n")
    sh(
        "cmake",
        "-S",
        source,
        "-B",
        "build",
        f"-DCMAKE_INSTALL_PREFIX={prefix}",
        "-DCMAKE_CXX_FLAGS_RELEASE=-O0",
    )
    sh("cmake", "--build", "build")
    sh("cmake", "--install", "build")
    shutil.rmtree(tmp_path / "build")
    assert "PASSED" in sh(prefix / "bin/arraycal", "demo")
    doctor = execute(prefix / "bin/arraycal", "doctor", env={"HOME": str(tmp_path)})
    assert "FIX virtual USRP: the virtual USRP was not built" in doctor.stdout
    assert (prefix / "include/gnuradio/arraycal/apply_calibration.h").exists()
    where = {
        "GRC_BLOCKS_PATH": str(prefix / "share/gnuradio/grc/blocks"),
        "PYTHONPATH": str(next(prefix.glob("lib/python*/*-packages"))),
    }
    assert (
        sh(
            "grcc",
            "-r",
            "-o",
            tmp_path,
            ROOT / "examples/relative_star.grc",
            HOME=str(tmp_path),
            **where,
        ).count("c_std")
        == 5
    )


def test_without_gnu_radio_on_numpy_2(sh, tmp_path):
    python, command = tmp_path / "env/bin/python", tmp_path / "env/bin/arraycal"
    sh(SYSTEM_PYTHON, "-m", "venv", "env")
    sh(python, "-m", "pip", "install", "--no-compile", ROOT, "numpy>=2", "pydantic>=2")
    for sample in ("line.s2p", "recording-1.sigmf-meta", "measurement.csv"):
        assert "antennas valid" in sh(command, "solve", TABLE.with_name(sample), "-o", "cal.json")
    sh(command, "report", "cal.json")
    sh(command, "plan", "-M", "9", "-N", "12")
    sh(command, "study", "--trials", "5", "-a", "plan.yml")
    refused = execute(command, "demo")
    assert (refused.returncode, "needs GNU Radio" in refused.stderr) == (1, True)
    assert "--system-site-packages" in execute(command, "doctor").stdout
