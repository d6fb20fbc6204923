"""Execute the notebooks, and fail on an error, a warning or a path of this machine in an output.

    python notebooks/execute.py [--refresh] [NOTEBOOK ...]

Each runs in a temporary folder with a copy of `data`, so nothing here changes unless --refresh stores the outputs.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

HERE = Path(__file__).resolve().parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}


def execute(notebook: nbformat.NotebookNode, folder: Path) -> None:
    """Fill in the outputs, from a kernel of this interpreter that works in `folder`."""
    shutil.copytree(HERE / "data", folder / "data")
    # Without folders to search, "python3" is this interpreter and not a kernel that the user has installed.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    if os.name == "posix":
        manager.transport, manager.ip = "ipc", str(folder / "kernel")
    # The user's choice of backend would keep the pictures out of the outputs, and a profile could change them.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["IPYTHONDIR"] = str(folder / "ipython")
    client = NotebookClient(notebook, manager, timeout=600, record_timing=False, coalesce_streams=True)
    client.execute(cwd=str(folder), env=environment, cleanup_kc=True)
    notebook.metadata = nbformat.from_dict(METADATA)


def blemishes(notebook: nbformat.NotebookNode, folder: Path) -> list[str]:
    """What the outputs hold that a reader should not see."""
    paths = [json.dumps(f"{path}{os.sep}")[1:-1] for path in (folder, HERE.parent, sys.prefix)]
    found = []
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                found.append(f"In [{cell.execution_count}] wrote to standard error: {output.text.strip()}")
            elif any(path in json.dumps(output) for path in paths):
                found.append(f"In [{cell.execution_count}] shows a path of this machine.")
    return found


def main() -> int:
    """Run every notebook, even after one has failed, and return the exit status."""
    parser = argparse.ArgumentParser(description="Execute the notebooks.")
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")), help="default: all")
    parser.add_argument("--refresh", action="store_true", help="store the outputs of each notebook that passes")
    arguments = parser.parse_args()
    failed = False
    for path in arguments.notebooks:
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as name:
            try:
                execute(notebook, Path(name))
                problems = blemishes(notebook, Path(name))
            except CellExecutionError as error:
                problems = [str(error)]
        print(f"{path.name}: {'FAILED' if problems else 'ok'}", *problems, sep="\n", flush=True)
        if problems:
            failed = True
        elif arguments.refresh:
            nbformat.write(notebook, path)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
