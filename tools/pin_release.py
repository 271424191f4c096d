"""Store what the installed release gives, for tests/test_release.py to hold to.

Run it once for a release, with that release installed, and never again:
    python tools/pin_release.py 0.2
"""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from gilc_sklearn import save_pipeline, write_sky
from gilc_sklearn.datasets import make_sky

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from release_cases import (
    CASES,
    MEASURED_CASES,
    MEASURES,
    PINNED_PIXELS,
    SAVED,
    SURVEY,
    public_surface,
)


def gilc(*arguments):
    command = [sys.executable, "-m", "gilc_sklearn", *map(str, arguments)]
    return subprocess.check_output(command, text=True, cwd=folder)


release, outputs = sys.argv[1], {}
folder = Path(__file__).parents[1] / f"tests/data/release_{release}"
folder.mkdir()
for name, case in CASES[release].items():
    pipeline, maps = case()
    outputs[name] = pipeline.fit_transform(maps)[PINNED_PIXELS]
    for measure in MEASURES if name in MEASURED_CASES else ():
        outputs[f"{name} {measure}"] = MEASURES[measure](pipeline, maps)
    if name in SAVED[release]:
        save_pipeline(folder / f"{name}.gilc", pipeline)
np.savez_compressed(folder / "outputs.npz", **outputs)

flags = {
    command: sorted(set(re.findall(r"--[a-z-]+", gilc(command, "--help"))))
    for command in re.findall(r"(?m)^    (\w+) ", gilc("--help"))
}
lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_surface().items()]
(folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
(folder / "flags.json").write_text(json.dumps(flags) + "\n")
(folder / "template.toml").write_text(gilc("template"))

sky = make_sky(SURVEY, 8, random_state=0, dtype=np.float32).total
write_sky(folder / "sky.fits", sky, SURVEY, coordinates="G")
channels = zip(SURVEY.frequencies, SURVEY.beams, SURVEY.depths, strict=True)
(folder / "run.toml").write_text(
    'adaptive = true\n[output]\nfolder = "run"\ncmb = true\npipeline = true\n'
    "errors = 2\nresolution = true\nalms = true\nspectra = true\n"
    + "".join(
        f'\n[[channels]]\nfrequency = {ghz}\nmap = "sky.fits"\nbeam = {fwhm}\n'
        f"depth = {depth}\n"
        for ghz, fwhm, depth in channels
    )
)
gilc("run", "run.toml", "--quiet")
(folder / "run/report.html").unlink()
