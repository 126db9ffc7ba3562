import pytest

from torch_siamp.cli import main


@pytest.fixture
def siamp(device, capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        found = main([*map(str, arguments), "--device", device])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.out + printed.err

    return run
