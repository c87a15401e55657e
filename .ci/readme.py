"""Run the README's example as it stands, and as it says to run it on two or more files of one's own."""

import contextlib
import doctest
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import sunpy_vfill as vf

text = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
example = "".join(line.source for line in doctest.DocTestParser().get_examples(text))
own_line = re.search(r"``(images = .*?)``", text)[1]
own_example, replaced = re.subn(r"^images = .*", own_line, example, flags=re.MULTILINE)
assert replaced == 1
warnings.simplefilter("error", vf.VfillWarning)

for count, code in ((3, example), (2, own_example), (3, own_example), (6, own_example)):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("magnetograms").mkdir()
        vf.sample.magnetograms(count, (48, 64)).save("magnetograms/{index}.fits")
        exec(code, {})
        assert len(vf.read_flow("flow.fits").frames) == count - 1
        assert plt.imread("flow.png").std() > 0.1
        plt.close("all")
