"""Move a widget in a real JupyterLab."""

import json
import os
import secrets
import subprocess
import sys
import time

import nbformat
import pytest
from playwright.sync_api import expect

from tests.support import ROOT

REBOUND = "The names are gone."


@pytest.fixture
def lab(tmp_path):
    """Serve the code of the first chapter, up to its slider, and give its address.

    A last cell rebinds the names that the widget uses.
    """
    notebook = nbformat.read(ROOT / "book/start/first-filter.ipynb", 4)
    last = next(i for i, cell in enumerate(notebook.cells) if "fd.explore(" in cell.source)
    later = nbformat.v4.new_code_cell(f"draw = recent = volatility = None\n{REBOUND!r}")
    code = [cell for cell in notebook.cells[: last + 1] if cell.cell_type == "code"]
    for cell in code:  # An editor is dear to draw.
        cell.metadata.jupyter = {"source_hidden": True}
    notebook.cells = [*code, later]
    nbformat.write(notebook, tmp_path / "chapter.ipynb")
    folders = ("JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR")
    env = os.environ | dict.fromkeys(folders, str(tmp_path / "jupyter")) | {"FKLIB_STATIC": ""}
    token = secrets.token_hex()
    command = [
        *(sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"),
        f"--IdentityProvider.token={token}",
        "--LabApp.expose_app_in_browser=True",
        # Or the server looks for news, updates and extensions on the internet.
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
        "--LanguageServerManager.autodetect=False",
    ]
    with subprocess.Popen(command, cwd=tmp_path, env=env) as server:
        try:
            deadline = time.monotonic() + 120
            while not (found := list(tmp_path.glob("jupyter/jpserver-*-open.html"))):
                assert server.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.2)
            info = json.loads(next(found[0].parent.glob("jpserver-*.json")).read_text())
            yield f"http://127.0.0.1:{info['port']}/lab/tree/chapter.ipynb?token={token}"
        finally:
            server.terminate()


def test_the_controls_rerun_the_experiment(page, lab):
    # JupyterLab draws only what is in view.
    page.set_viewport_size({"width": 1000, "height": 2500})
    page.goto(lab)
    page.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
    )
    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
    image = page.locator("img.widget-image")
    image.scroll_into_view_if_needed()
    page.wait_for_function("document.querySelector('img.widget-image').naturalWidth > 0")
    expect(page.locator(".jp-OutputArea-output", has_text=REBOUND)).to_be_visible(timeout=60_000)

    def picture():
        """The bytes that the page shows."""
        return image.evaluate(
            "async m => new Uint8Array(await (await fetch(m.src)).arrayBuffer()).join()"
        )

    def after(action, *arguments):
        source = image.get_attribute("src")
        action(*arguments)
        expect(image).not_to_have_attribute("src", source, timeout=60_000)
        return picture()

    def enter(field, text):
        field.fill(text)
        field.press("Enter")

    readout, seed = page.locator(".widget-readout"), page.locator(".widget-text input")
    pictures = [picture(), after(page.locator(".noUi-handle").press, "ArrowRight")]
    assert 30 < int(readout.inner_text()) < 100  # Between two frames of the built book.
    pictures.append(after(enter, readout, "57"))
    expect(readout).to_have_text("57")
    pictures.append(after(page.get_by_role("button", name="New seed").click))
    expect(seed).to_have_value("1")
    assert len(set(pictures)) == 4
    assert after(enter, seed, "0") == pictures[2]
