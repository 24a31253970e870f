"""Warnings for options that have no effect beside the others. Those that depend on an input are where it is read."""

from dgs.api.options import SIGNALS, Options


def warn_of_unused(options: Options) -> None:
    if options.output is None and options.std is None:
        options.warn_unused(("force", "output_layout"), "nothing is written without -o")
    if options.call in ("sample", "evaluate") and options.method != "randomized":
        options.warn_unused(("epsilon",), f"it is for --method randomized, not {options.method}")
    if options.call != "reconstruct" and options.history is None and options.support_signals is None:
        options.warn_unused([option.name for option in SIGNALS], "no table of signals is read")
    if options.noise_covariance is not None:
        options.warn_unused(("noise_variance",), "--noise-covariance gives the noise")
