"""In a real Jupyter kernel."""

import re

import nbformat
import pytest
from jupyter_client.manager import KernelManager
from nbclient import NotebookClient

from launch import ROOT, mpirun

TUTORIAL = ROOT / "docs/tutorial.ipynb"
START = (
    f"import sys; sys.path.insert(0, {str(ROOT / 'tests')!r})\nfrom runs import *\nflow = small()"
)


def manager(folder):
    """On sockets in the folder, so that no network is needed."""
    return KernelManager(transport="ipc", ip=str(folder / "kernel"))


def executed(book, folder):
    resources = {"metadata": {"path": str(folder)}}
    client = NotebookClient(book, km=manager(folder), timeout=280, resources=resources)
    client.execute(cleanup_kc=True)
    return [cell.outputs for cell in book.cells if cell.cell_type == "code"]


def pictures(outputs):
    return [kind for out in outputs for kind in out.get("data", {}) if kind.startswith("image")]


@pytest.mark.slow
def test_pictures_films_and_results_show(folder):
    cells = {
        START: [],
        "result = run(flow, 1, DT, out='run')": [],
        "gs.plot_field(flow.fields[0]); gs.plot_energy(result, 'e.png');": ["image/png"] * 2,
        "gs.film('run', 'film.gif', dpi=20)": ["image/gif"],
        "import matplotlib.pyplot as plt\ngs.plot_energy(result, ax=plt.gca());": ["image/png"],
        "result": [],
    }
    outputs = executed(
        nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)]), folder
    )
    assert [*map(pictures, outputs)] == [*cells.values()]
    summary = outputs[-1][0].data["text/plain"]
    assert "finished at t = 1 after 4 steps" in summary and len(summary) < 200


def test_the_stop_button_saves_the_run_and_stops_the_queued_cells(folder):
    kernel = manager(folder)
    kernel.start_kernel(cwd=str(folder))
    try:
        client = kernel.client()
        client.start_channels()
        client.wait_for_ready(100)

        def status():
            reply = client.get_shell_msg(timeout=100)
            return reply["content"]["status"] if reply["msg_type"] == "execute_reply" else status()

        say = "lambda s: s.stats.steps == 1 and print('going', flush=True)"
        client.execute(f"{START}\nr = run(flow, 1e9, DT, out='run', callback={say})")
        client.execute("later = 1")
        while "going" not in client.get_iopub_msg(timeout=100)["content"].get("text", ""):
            pass
        kernel.interrupt_kernel()
        assert [status(), status()] == ["error", "aborted"]
        check = "assert r.status == 'interrupted' and 'later' not in dir()\n"
        client.execute(check + "run(flow, r.history['t'][-1] + 1, DT, out='run', resume=True)")
        assert status() == "ok"
        client.stop_channels()
    finally:
        kernel.shutdown_kernel(now=True)


def test_the_notebook_is_made_from_the_tutorial():
    made = mpirun(1, ROOT / "scripts/make-notebook").stdout
    assert made == TUTORIAL.read_text(), "Run scripts/make-notebook > docs/tutorial.ipynb"


@pytest.mark.slow
def test_the_tutorial_notebook_runs(folder):
    outputs = sum(executed(nbformat.read(TUTORIAL, as_version=4), folder), [])
    said = "".join(out.get("text", "") for out in outputs)
    assert pictures(outputs) == ["image/png", "image/gif", "image/png"] and "Warning" not in said
    assert float(re.search(r"The exponent is (\S+)", said)[1]) == pytest.approx(1 / 3, abs=0.03)
