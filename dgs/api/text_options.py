"""From checked options to those of the readers of text tables."""

from dgs.api.options import TEXT, Options
from dgs.io.options import TextOptions
from dgs.parallel.launch import parse_size


def memory_limit(options: Options) -> int | None:
    """Of this process, which reads the text files. With `workers`, it is what they may hold between them."""
    return None if options.memory_limit is None else parse_size(options.memory_limit) * (options.workers or 1)


def readings_options(options: Options) -> TextOptions:
    """For a call whose only table is one of signals."""
    return TextOptions(
        **options.among(TEXT),
        missing=options.missing,
        round_time=options.round_time,
        memory_limit=memory_limit(options),
    )
