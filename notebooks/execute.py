"""Run the notebooks, or those named. With --save, store their new outputs in them."""

import argparse
import functools
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, save: bool) -> None:
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    for cell in notebook.cells:
        # Standard error holds progress bars, and warnings that name this machine's paths.
        for output in [x for x in cell.get("outputs", []) if x.get("name") == "stderr"]:
            cell.outputs.remove(output)
            if "Warning" in output.text:
                print(output.text)
    if save:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    # Two run at a time, and the slowest starts first.
    paths = options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"), reverse=True)
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(functools.partial(execute, save=options.save), paths))
