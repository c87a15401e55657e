import matplotlib.pyplot as plt
import pytest
from astropy.utils import iers

plt.switch_backend("agg")
iers.conf.auto_download = False


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Tests and the examples in the docs write into an empty folder, and leave no figure open."""
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
