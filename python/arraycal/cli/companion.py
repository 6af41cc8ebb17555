# SPDX-License-Identifier: GPL-3.0-or-later
"""Making the blocks known to a GNU Radio Companion that was installed apart from them."""

import inspect
import shutil
import sys
from pathlib import Path

import yaml

from arraycal.text import file_io
from arraycal.text.file_io import shipped_folder

_IMPORT = "from gnuradio import arraycal"
_PROBE = "arraycal_apply_calibration.block.yml"
_ACTIVATE = '''"""Written by `arraycal doctor --fix`: lets GRC's interpreter import gr-arraycal."""

import pkgutil
import sys

import gnuradio

sys.path[:0] = [folder for folder in {folders!r} if folder not in sys.path]
gnuradio.__path__ = pkgutil.extend_path(gnuradio.__path__, "gnuradio")
'''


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
    if "install_prefix" in inspect.signature(Config).parameters:  # as in conda's GNU Radio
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
        if not copy.exists() or copy.read_text() not in (
            source.read_text(),
            _adapted(source, found[-1]),
        ):
            return None
    return found[-1]


def register() -> None:
    """Copies the block files to the user's folder, with imports that find this installation."""
    folder = _block_paths()[0] / "gr-arraycal"
    with file_io.about(folder):
        folder.mkdir(parents=True, exist_ok=True)
    own = [str(Path(__file__).resolve().parents[2])]
    own += [
        path for path in sys.path if sys.prefix != sys.base_prefix and path.startswith(sys.prefix)
    ]
    file_io.write_text(folder / "activate.py", _ACTIVATE.format(folders=list(dict.fromkeys(own))))
    for source in shipped_folder("grc").glob("*.yml"):
        file_io.write_text(folder / source.name, _adapted(source, folder))


def _adapted(source: Path, folder: Path) -> str:
    block = yaml.safe_load(source.read_text())
    activate = f"__import__('runpy').run_path({str(folder / 'activate.py')!r}); {_IMPORT}"
    block["templates"]["imports"] = block["templates"]["imports"].replace(_IMPORT, activate)
    return yaml.safe_dump(block, sort_keys=False)
