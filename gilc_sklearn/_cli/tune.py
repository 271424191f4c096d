"""`gilc tune`: search the settings on the run's own sky, and write them down."""

import os
from argparse import Namespace
from collections.abc import MutableMapping
from pathlib import Path

import numpy as np
import tomlkit
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline

from .._checks import check_integer
from .._estimators.fitted import quietly
from .._files.atomic import check_target, staged_file
from .._files.text import read_text
from .._parallel import progress
from .._runs.jobs import prepare
from .._runs.run_file import read_run_file
from .._runs.run_keys import path_keys
from .._tables import format_table
from ..model_selection import EachSky, ResampledSkies, ThresholdCV

_WIDTHS = (1, 1 / 3, 3)  # times the run's own ilc_bias
# Resampled skies lack the faint modes, and would reward any threshold above these.
_THRESHOLDS = [1.5, 2, 3, 4, 6]


_MEANING = """\
The error is the foregrounds' rms error over the noise's rms, averaged over channels,
on {} simulated skies with your foregrounds. Lower is better. Those are the
foregrounds of the untuned fit, so a gain here need not carry over to the real sky.\
"""


def _score(pipeline: Pipeline, X: ResampledSkies, y: ResampledSkies) -> float:
    with quietly():
        return cross_val_score(pipeline, X, y, cv=EachSky(), error_score="raise").mean()


def _rebase(table: MutableMapping, section: str, old: Path, new: Path) -> None:
    """Keep a table's relative paths pointing at the same files."""

    def moved(entry: object) -> object:
        if isinstance(entry, list):
            return list(map(moved, entry))
        if not isinstance(entry, str) or os.path.isabs(
            os.path.expanduser(os.path.expandvars(entry))
        ):
            return entry
        if "$" in entry:  # which is to stay a variable
            return os.path.join(os.path.relpath(old, new), entry)
        return os.path.relpath((old / entry).resolve(), new)

    for key in path_keys(section) & table.keys():
        table[key] = moved(table[key])


def _rewritten(
    source: Path, target: Path, settings: dict[tuple[str, str], object]
) -> str:
    document = tomlkit.parse(read_text(source, words_matter=True))
    old, new = source.parent.resolve(), target.parent.resolve()
    for section, value in document.items() if old != new else ():
        for table in value if isinstance(value, list) else [value]:
            if isinstance(table, MutableMapping) and section != "output":
                _rebase(table, section, old, new)
    settings = settings | {("output", "folder"): target.stem}
    for (section, key), setting in settings.items():
        document.setdefault(section, {})[key] = setting
    return tomlkit.dumps(document)


def tune(args: Namespace, warnings: list[str]) -> None:
    spec, n_skies = read_run_file(args.file), check_integer("--skies", args.skies, 1)
    check_target(args.output, args.overwrite)
    spec.check_not_inputs([args.output], args.file)
    job = prepare(spec, verbose=False)
    pipeline = job.pipeline.fit(job.sky)
    X = ResampledSkies(pipeline, job.sky, range(n_skies))
    own, windows = pipeline["rank"].threshold, pipeline["covariance"]
    thresholds = list(
        dict.fromkeys([*[own] * isinstance(own, str | int | float), *_THRESHOLDS])
    )
    rows, y = [], X.component("foregrounds")
    widths = _WIDTHS if windows.fwhm is None and windows.regions is None else (1,)
    untuned = _score(pipeline, X, y)
    for factor in progress(widths, "Tuning", not args.quiet):
        bias = np.minimum(np.multiply(windows.ilc_bias, factor), 0.3).round(5).tolist()
        candidate = clone(pipeline).set_params(covariance__ilc_bias=bias)
        try:
            with quietly():
                if pipeline["rank"].n_modes is None:
                    curve = ThresholdCV(candidate, thresholds).fit(X, y)
                    rows.append((bias, curve.best_threshold_, curve.best_score_))
                else:  # which replaces the threshold
                    rows.append((bias, own, _score(candidate, X, y)))
        except ValueError:
            if factor <= 1:  # only a narrower window may hold too few modes
                raise
    start = np.asarray(windows.ilc_bias).tolist(), own, untuned
    bias, threshold, _ = max([start, *rows], key=lambda row: row[2])
    settings = {("covariance", "ilc_bias"): bias, ("rank", "threshold"): threshold}
    with staged_file(args.output, args.overwrite) as staged:
        staged.write_text(
            _rewritten(args.file, args.output, settings), encoding="utf-8"
        )
    table = [
        [name, width, cut, np.sqrt(-score), f"{np.sqrt(score / untuned) - 1:+.1%}"]
        for name, (width, cut, score) in zip(
            ["untuned", *["tried"] * len(rows)], [start, *rows], strict=True
        )
    ]
    print(_MEANING.format(n_skies))
    print(format_table(["", "ilc_bias", "threshold", "error", "change"], table))
    print(f"Wrote {args.output}, with ilc_bias = {bias} and threshold = {threshold}.")
    print(f"Its outputs go to {args.output.with_suffix('')}")
