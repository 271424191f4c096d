"""The noise model that the channels of a run file describe."""

from .. import noise
from .._files.read_maps import Source, read_mask, read_sky
from .._files.sky_files import SkyFiles
from .._instrument.instrument import Instrument
from ..noise._files import read_spectra, read_variance_of
from ..noise._whitening import Noise
from .run_file import RunFile

_KINDS = ("hits", "variance", "noise_spectrum", "halves", "simulations")


def noise_model(run: RunFile, instrument: Instrument, sources: list[Source]) -> Noise:
    given = {kind: paths for kind in _KINDS if (paths := run.all_or_none(kind))}
    smoothed, options = run.each("smoothed_noise", False), run.reading_options()
    if len(given) + any(smoothed) > 1:
        kinds = " and ".join([*given, *["smoothed_noise"] * any(smoothed)])
        raise ValueError(f"The run file describes the noise by {kinds}. Keep one.")
    if not given:
        return noise.White(smoothed=smoothed) if any(smoothed) else None
    ((kind, paths),) = given.items()
    for channel in run.channels:
        if channel[kind] == channel["map"] and f"{kind}_column" not in channel:
            raise ValueError(f"Name the {kind} in {channel['map']} with {kind}_column.")
    if kind == "hits":
        return noise.White(
            hits=[
                read_mask(
                    c["hits"], column=c.get("hits_column"), ordering=c.get("ordering")
                )
                for c in run.channels
            ]
        )
    if kind == "variance":
        return noise.Variance(
            [
                read_variance_of(
                    c["variance"],
                    c.get("variance_column"),
                    c.get("ordering"),
                    source.factors,
                    options["fields"],
                )
                for c, source in zip(run.channels, sources, strict=True)
            ]
        )
    if kind == "noise_spectrum":
        return noise.Spectra(read_spectra(paths, options["fields"]))
    counts = set(map(len, paths))
    if len(counts) > 1 or 0 in counts or (kind == "halves" and counts != {2}):
        wanted = "two files" if kind == "halves" else "the same number of files"
        raise ValueError(f"Every channel's {kind} must list {wanted}.")
    skies = list(zip(*paths, strict=True))
    if kind == "simulations":
        return noise.Simulations(SkyFiles(skies, instrument, **options))
    return noise.HalfDifference(
        *(read_sky(sky, instrument, **options) for sky in skies)
    )
