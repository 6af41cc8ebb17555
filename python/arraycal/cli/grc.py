# SPDX-License-Identifier: GPL-3.0-or-later
"""Open GNU Radio Companion with these blocks, however they were installed."""

import argparse
import inspect
import os
import shutil
import sys
from pathlib import Path

import yaml

from arraycal.cli import options, terminal
from arraycal.description.array import load_array
from arraycal.errors import ArraycalError
from arraycal.text import file_io
from arraycal.text.file_io import EXAMPLE_PREFIX, example_path, shipped_folder

_LIBRARY_FOLDER = Path(__file__).resolve().parents[2]
_IMPORT = "from gnuradio import arraycal"
_PROBE = "arraycal_apply_calibration.block.yml"
_ACTIVATE = '''"""Written by `arraycal doctor --fix`: lets GRC's interpreter import gr-arraycal."""

import pkgutil
import sys

import gnuradio

sys.path[:0] = [folder for folder in {folders!r} if folder not in sys.path]
gnuradio.__path__ = pkgutil.extend_path(gnuradio.__path__, "gnuradio")
'''


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("flowgraphs", nargs="*", metavar="FILE.grc", help="example:NAME opens a copy made here")
    add("-a", "--array", metavar="FILE", help="a description of your own, for that copy to use")
    add("--virtual", action="store_true", help="with --array: on the virtual USRP, not your radios")


def execute(given: argparse.Namespace) -> int:
    options.needing_gnuradio("gnuradio.grc")
    companion = shutil.which("gnuradio-companion")
    if companion is None:
        raise ArraycalError("gnuradio-companion is not on PATH")
    is_example = [name.startswith(EXAMPLE_PREFIX) for name in given.flowgraphs]
    if given.array and not any(is_example):
        raise ArraycalError("--array goes with an example, such as example:tdd_beam")
    files = [
        local_copy(name, given.array, given.virtual) if is_ours else name
        for name, is_ours in zip(given.flowgraphs, is_example, strict=True)
    ]
    # GRC runs flowgraphs with its own interpreter, so it is started with this one.
    folders = {"GRC_BLOCKS_PATH": shipped_folder("grc"), "PYTHONPATH": _LIBRARY_FOLDER}
    for name, folder in folders.items():
        os.environ[name] = os.pathsep.join(filter(None, [str(folder), os.environ.get(name)]))
    os.execv(sys.executable, [sys.executable, companion, *files])


def local_copy(name: str, array_path: str | None, virtual: bool) -> str:
    """An example is copied here, as GRC writes beside it. An earlier copy may hold edits."""
    source = example_path(name, ".grc")
    copy, text = source.name, source.read_text()
    if array_path:
        copy = f"{source.stem}_{Path(array_path).stem}{'_virtual' * virtual}.grc"
        with file_io.about(name):
            text = _for_array(text, array_path, virtual)
    if Path(copy).exists():
        terminal.say(f"Opening {copy}, which was already here.")
    else:
        file_io.write_text(copy, text)
        terminal.say(f"Copied the example to {copy}.")
    return copy


def _for_array(text: str, array_path: str, virtual: bool) -> str:
    flowgraph = yaml.safe_load(text)
    parameters = {block["name"]: block["parameters"] for block in flowgraph["blocks"]}
    if "array_file" not in parameters:
        raise ArraycalError("it has no array description to replace")
    drawn_for = load_array(parameters["array_file"]["value"].strip("'")).antennas
    if (antennas := load_array(array_path).antennas) != drawn_for:
        raise ArraycalError(
            f"it is drawn for {drawn_for} antennas, and {array_path} has {antennas}"
        )
    parameters["array_file"]["value"] = repr(os.path.abspath(array_path))
    for each in parameters.values():
        if "virtual" in each:
            each["virtual"] = str(virtual)
    return yaml.safe_dump(flowgraph, sort_keys=False)


def interpreter() -> str | None:
    """The Python with which GRC runs flowgraphs."""
    script = shutil.which("gnuradio-companion")
    if script is None:
        return None
    with open(script, errors="replace") as file:
        words = file.readline().removeprefix("#!").split() or ["python3"]
    return shutil.which(words[-1] if Path(words[0]).name == "env" else words[0])


def _block_paths() -> tuple[Path, list[Path]]:
    """The user's own folder, and all that GRC searches."""
    from gnuradio import gr
    from gnuradio.grc.core.Config import Config

    arguments = {"version": gr.version(), "prefs": gr.prefs()}
    if "install_prefix" in inspect.signature(Config).parameters:  # Conda's GNU Radio has it.
        arguments["install_prefix"] = gr.prefix()
    config = Config(**arguments)
    return Path(config.hier_block_lib_dir), [Path(folder) for folder in config.block_paths]


def imports(folder: Path) -> str:
    """What a flowgraph made from the block files in `folder` runs to import the blocks."""
    return yaml.safe_load((folder / _PROBE).read_text())["templates"]["imports"]


def folder_in_use() -> Path | None:
    """Where GRC finds up-to-date copies of the block files. The last folder searched wins."""
    found = [path.parent for root in _block_paths()[1] for path in root.rglob(_PROBE)]
    if not found:
        return None
    for source in shipped_folder("grc").glob("*.yml"):
        copy = found[-1] / source.name
        current = (source.read_text(), _adapted(source, found[-1]))
        if not copy.exists() or copy.read_text() not in current:
            return None
    return found[-1]


def register() -> None:
    """Copies the block files to the user's folder, with imports that find this installation."""
    folder = _block_paths()[0] / "gr-arraycal"
    with file_io.about(folder):
        folder.mkdir(parents=True, exist_ok=True)
    own = [str(_LIBRARY_FOLDER)]
    if sys.prefix != sys.base_prefix:  # GRC's interpreter does not know our virtual environment.
        own += [path for path in sys.path if path.startswith(sys.prefix)]
    file_io.write_text(folder / "activate.py", _ACTIVATE.format(folders=list(dict.fromkeys(own))))
    for source in shipped_folder("grc").glob("*.yml"):
        file_io.write_text(folder / source.name, _adapted(source, folder))


def _adapted(source: Path, folder: Path) -> str:
    block = yaml.safe_load(source.read_text())
    activate = f"__import__('runpy').run_path({str(folder / 'activate.py')!r}); {_IMPORT}"
    block["templates"]["imports"] = block["templates"]["imports"].replace(_IMPORT, activate)
    return yaml.safe_dump(block, sort_keys=False)
