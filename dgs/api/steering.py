"""The options of `dgs.sample` that say what is known of the signal."""

from dataclasses import replace

from dgs.api import inputs
from dgs.api.options import Options
from dgs.api.reconstruction import read_readings
from dgs.core.errors import InputError, warn
from dgs.pipeline.settings import RunSource, SampleSettings, Source


def with_what_is_known(settings: SampleSettings, options: Options, source: Source) -> SampleSettings:
    if options.readings is not None and options.signal is not None:
        raise InputError("--readings is for a signal that is known in part, and --signal in full. Give only one.")
    settings = replace(settings, metadata={**settings.metadata, **options.recorded("readings", "signal")})
    if settings.metadata.get("transform") == "log":
        if options.signal is not None:
            raise InputError("--signal measures the error without --transform log. Give --transform none.")
        if options.readings is not None:
            warn("The next batch and its expected errors come from a fit to the readings, not to their logarithms.")
    if (signal := inputs.history(options, source, "signal")) is not None:
        return replace(settings, signal=signal, workload=replace(settings.workload, signals=len(signal.signals.names)))
    if options.readings is None:
        return settings
    earlier = source.record.selection if isinstance(source, RunSource) else None
    picks = None if earlier is None else earlier.samples["node"].combine_chunks()
    readings, _ = read_readings(options.readings, source, picks, options)
    workload = replace(settings.workload, signals=len(readings.names))
    return replace(settings, readings=readings, earlier=earlier, workload=workload)
