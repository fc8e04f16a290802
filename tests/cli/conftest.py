import pytest

from jax_blorc.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder. Returns its errors if it fails, else its output, with `notes` after those."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0, notes=False):
        assert main(line.split()) == status
        captured = capsys.readouterr()
        return captured.err if status else captured.out + captured.err * notes

    return command
