"""Which model a call uses, and why. Nothing else decides it."""

from typing import NamedTuple

from dgs.api.options import BASIS, Options, flag
from dgs.core.errors import InputError
from dgs.store.record import Record

_SPECTRAL_ONLY = ("k", *(option.name for option in BASIS), "history", "prior", "prior_variance", "noise_covariance")


class ModelChoice(NamedTuple):
    name: str  # spectral or gmrf
    reason: str

    @property
    def gmrf(self) -> bool:
        return self.name == "gmrf"


def choose_model(options: Options, run: Record | None) -> ModelChoice:
    """`run` is what the call starts from, unless that is a graph."""
    spectral = _spectral_flags(options)
    if options.labels:
        for other in spectral + ["--model spectral"] * (options.model == "spectral"):
            raise InputError(f"--labels uses the gmrf model, and {other} is for the spectral one. Leave it out.")
        if run is not None and not run.graph.has_edges:
            raise InputError("--labels needs the graph's edges, and a basis from an array has none.")
        return ModelChoice("gmrf", "since the signal is a class")
    if options.predictors:
        if spectral or options.model == "spectral":
            other = spectral[0] if spectral else "--model spectral"
            raise InputError(f"--predictors needs the gmrf model, and {other} the spectral one. Leave out one of them.")
        if run is not None and not run.graph.has_edges:
            raise InputError("--predictors needs the graph's edges, and a basis from an array has none.")
        return ModelChoice("gmrf", "since --predictors is given")
    thinning = options.call == "sample" and options.signal is not None
    if thinning and (spectral or options.model == "spectral"):
        raise InputError(f"--signal picks under the gmrf model. Leave out {(spectral or ['--model spectral'])[0]}.")
    if options.model == "gmrf" or thinning:
        if spectral:
            raise InputError(f"{spectral[0]} is for the spectral model. Leave it out, or leave out --model gmrf.")
        if run is not None and not run.graph.has_edges:
            needs = "--signal" if thinning else "--model gmrf"
            raise InputError(f"{needs} needs the graph's edges, and a basis from an array has none.")
    if options.model != "auto":
        return ModelChoice(options.model, "as --model says")
    if thinning:
        return ModelChoice("gmrf", "since --signal is given")
    if spectral:
        return ModelChoice("spectral", f"since {spectral[0]} is given")
    if run is not None and not run.has_gmrf:
        return ModelChoice("spectral", "since the input is a basis" if run.model is None else "as in the run")
    # A target means another error under each model, so it is read under gmrf only where that was asked for by name.
    if options.target_error is not None and options.readings is None and (run is None or run.basis.small):
        return ModelChoice("spectral", "since --target-error is given")
    return ModelChoice("gmrf", "since no flag asks for a basis" if run is None else "as in the run")


def _spectral_flags(options: Options) -> list[str]:
    flags = [flag(name) for name in _SPECTRAL_ONLY if name in options.given]
    usual = {"method": "auto", "failures": 0, "estimator": "lmmse"}
    return flags + [
        f"{flag(name)} {getattr(options, name)}" for name, value in usual.items() if getattr(options, name) != value
    ]
