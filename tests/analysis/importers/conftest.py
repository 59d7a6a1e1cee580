from pathlib import Path

import pytest

from heatclamp.analysis.importers.logs import row_order
from heatclamp.analysis.importers.tables import text_file

from logs import run_json


@pytest.fixture
def replay(tmp_path, monkeypatch):
    """Takes one file's text, or texts by name, and then flags."""
    monkeypatch.chdir(tmp_path)

    def replayed(files, flags="", command="replay"):
        files = files if isinstance(files, dict) else {"log.csv": files}
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return run_json(f"{command} {' '.join(dict.fromkeys(name.partition('/')[0] for name in files))} {flags}")

    return replayed


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    """Pieces so small that each boundary between them is crossed."""
    if request.param == "in pieces":
        monkeypatch.setattr(text_file.TextFile.chunks, "__defaults__", (170,))
        monkeypatch.setattr(row_order, "_SAMPLES_PER_PART", 2)
        monkeypatch.setattr(row_order, "MIN_FRAME_ROWS", row_order.NEIGHBOUR_ROWS)


@pytest.fixture
def faults(monkeypatch):
    """Works in the folder faults/, whose files hold invented values."""
    monkeypatch.chdir(Path(__file__).with_name("faults"))
