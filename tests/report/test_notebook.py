"""docs/tour.ipynb, in a real kernel."""

import sys

import pytest

from tests.making import ROOT

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")


def test_the_tour_shows_pictures_and_progress_and_survives_an_interrupt(tmp_path):
    notebook, bars = nbformat.read(ROOT / "docs/tour.ipynb", 4), []
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    [long] = [cell for cell in cells if "SearchInterrupted as" in cell.source]
    long.source = long.source.replace("100_000", "300_000").replace("time_limit=10", "time_limit=200")

    class Interrupting(nbclient.NotebookClient):
        def process_message(self, message, cell, index):
            shown = message["content"].get("data", {}).get("text/html", "")
            if cell is long and "<progress" in shown:
                bars.append(shown)
                if len(bars) == 2:
                    self.km.provisioner.process.send_signal(2)
            return super().process_message(message, cell, index)

    client = Interrupting(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}})
    client.create_kernel_manager().kernel_spec.argv[0] = sys.executable
    client.execute()

    results = [output.data["text/html"] for cell in cells for output in cell.outputs if "execution_count" in output]
    assert len(results) == 5 and all("<table>" in html and '<img src="data:image/png' in html for html in results)
    assert "level, pressure</td><td>5</td>" in results[0] and "5 occurrences within" in results[2]
    printed = "".join(output.get("text", "") for output in long.outputs if output.get("name") == "stdout")
    assert "best distance" in bars[0] and "stopped early" in printed and "unconfirmed" in printed
    assert "It took 200" not in printed and "<progress" not in str(long.outputs)
    assert (tmp_path / "report.html").exists()
