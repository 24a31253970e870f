"""The fit of one quantity: search, solve, set gross errors aside, validate, and scale."""

from dataclasses import dataclass, replace

import numpy as np

from dgs.core.errors import warn
from dgs.core.formatting import format_list
from dgs.estimation.field import HeldOut, Outlier
from dgs.estimation.readings import Readings
from dgs.models.gmrf.cross_validation import search
from dgs.models.gmrf.finishing import Finishing, OneSignal
from dgs.models.gmrf.folds import exit_times, make_folds
from dgs.models.gmrf.interpolation import batches
from dgs.models.gmrf.kriging import Kriging, krige
from dgs.models.gmrf.learned import Learned
from dgs.models.gmrf.local_scale import smooth_squares
from dgs.models.gmrf.outliers import Screening, screen
from dgs.models.gmrf.posterior import Covariance
from dgs.models.gmrf.prior import Gmrf
from dgs.models.gmrf.scale import OverallScale, fit_scale, held_out_features, student
from dgs.models.gmrf.signals import Parameters, Signals
from dgs.models.gmrf.trend import Trend, fit_coefficients, fit_trend
from dgs.models.gmrf.validation import validate
from dgs.models.predictors import Terms, predictors_at
from dgs.parallel.blocks import Blocks

_FIRST_NOISE = 1 / 4  # over the variance of a reading given the others
_MOST_TRENDS = 16  # snapshots whose trends are searched


@dataclass(frozen=True, eq=False)
class Quantity:
    learned: Learned
    covariance: Covariance
    held_out: HeldOut
    outliers: list[Outlier]
    scales: np.ndarray  # of each signal; NaN where the readings show none
    means: np.ndarray


def fit_quantity(
    blocks: Blocks, prior: Gmrf, readings: Readings, columns: np.ndarray, given: Learned | None, drop_outliers: bool
) -> Quantity:
    """Fill these `columns` of `Fields`."""
    signals, terms, seed = Signals.of(blocks, readings, prior.noise), prior.terms, prior.seed
    parameters, trend = (given.parameters, given.trend) if given else search_with_trend(signals, terms)
    kriging = krige(signals, terms, parameters, trend, columns, seed)
    screening = screen(kriging, not given, seed)
    flagged = screening.flagged & (drop_outliers or prior.thinned is None)  # a thinned signal's extremes are meant
    if flagged.any():
        signals = signals.without(flagged)
        if screening.influential and not given:
            parameters, trend = search_with_trend(signals, terms)
        kriging = krige(signals, terms, parameters, trend, columns, seed)

    # A function that was fitted without the level ignores it.
    levels = np.maximum(signals.centre, 0) * (readings.non_negative | bool(given))
    learned, held_out = _calibrate(kriging, given, levels, seed)
    _finish(kriging, learned, prior, readings, columns, flagged & (not drop_outliers), levels)
    if prior.thinned is not None:
        errors = (readings.values - held_out.mean) * np.sqrt(prior.thinned)
        held_out = replace(held_out, mean=readings.values - errors, std=held_out.std * np.sqrt(prior.thinned))
    held_out.mean[flagged] = screening.expected[flagged]
    weights = signals.known / signals.relative_noise[:, None]
    roots, errors = kriging.coefficients.root, np.where(signals.informative, kriging.errors, np.nan)
    covariance = Covariance(columns, signals.rows, weights, parameters, terms, trend, roots, errors)
    outliers = _listed(screening, readings) if flagged.any() else []
    return Quantity(learned, covariance, held_out, outliers, learned.overall.moderated(kriging)[0], signals.centre)


def _calibrate(kriging: Kriging, learned: Learned | None, levels: np.ndarray, seed: int) -> tuple[Learned, HeldOut]:
    """A scale that was `learned` stands, unless it has seen no holes and these readings leave some."""
    folds = make_folds(kriging.signals, kriging.parameters.harmonic_variance)
    validation, overall = validate(kriging, folds, seed), learned.overall if learned else OverallScale.of(kriging)
    features, (scales, _, widening) = held_out_features(kriging, validation, levels), overall.moderated(kriging)
    if learned is None or (folds.reach and not learned.reach):
        function = fit_scale(validation, features, scales, kriging.parameters.chance_of_rough)
        predictors = tuple(term.name for term in kriging.terms)
        mean_scale = float((validation.error**2).sum() / (validation.variance.sum() or 1))
        learned = Learned(kriging.parameters, predictors, kriging.trend, overall, function, folds.reach, mean_scale)
    scale = (scales * widening)[validation.signal] * learned.function.at(features)
    return learned, validation.held_out(kriging, folds, scale)


def search_with_trend(signals: Signals, terms: Terms) -> tuple[Parameters, Trend]:
    """The parameters are fitted to the residuals of a first trend."""
    spacing, varying = signals.harmonic_variance(), np.flatnonzero(signals.spread)
    if not terms or not len(varying):
        return search(signals, spacing), Trend.flat(signals, terms)
    sample, first = varying[:: -(-len(varying) // _MOST_TRENDS)], Parameters(0, _FIRST_NOISE * spacing, spacing)
    residuals = fit_coefficients(signals, terms, first, fit_trend(signals, terms, first, sample)).residuals
    parameters = search(residuals, spacing)
    return parameters, fit_trend(signals, terms, parameters, sample)


def _finish(
    kriging: Kriging,
    learned: Learned,
    prior: Gmrf,
    readings: Readings,
    columns: np.ndarray,
    set_aside: np.ndarray,
    levels: np.ndarray,
) -> None:
    signals, (scales, variances, widening) = kriging.signals, learned.overall.moderated(kriging)
    unread = _unread_categories(signals, kriging.terms, readings.names)

    def one(signal: int) -> OneSignal:
        known, variance = signals.known[:, signal], variances[signal]
        kept = known | set_aside[:, signal]
        return OneSignal(
            int(columns[signal]),
            signals.rows[kept],
            readings.values[kept, signal],
            set_aside[kept, signal],
            np.unique(signals.components[known]),
            [np.flatnonzero(each[:, signal]).tolist() for each in unread],
            scales[signal] * widening[signal] * (prior.thinned or 1),
            levels[signal],
            variance * min(widening[signal], student(known.sum() - 1) if known.sum() > 1 else np.inf),
            max(4 * variance, np.ptp(signals.readings[known, signal]) ** 2 if known.any() else 0),
            signals.tolerance**2 * variance,
        )

    for which in batches(signals.count, signals.blocks.nodes):
        if learned.reach:
            nothing = np.zeros((len(signals.rows), len(which)), bool)
            exit_times(signals, learned.parameters.harmonic_variance, which, nothing, columns[which])
        model = kriging.terms, learned.trend, learned.function, learned.reach, learned.parameters.noise_ratio
        finishing = Finishing([one(signal) for signal in which], *model, signals.noise, prior.noise.variance)
        smooth_squares(
            signals, learned.parameters, kriging.errors[:, which] ** 2, signals.informative[:, which], finishing
        )


def _unread_categories(signals: Signals, terms: Terms, names: list[str]) -> list[np.ndarray]:
    """For each term, categories by signals. Nothing says that they are like the others, so they get no estimate."""
    unread = []
    for term, values in zip(terms, predictors_at(signals.blocks, signals.rows).T if terms else (), strict=True):
        read = np.zeros((term.class_count, signals.count), bool)
        np.logical_or.at(read, term.classes(values), signals.known)
        unread.append((~read & (np.array(term.sizes) > 0)[:, None] & signals.known.any(axis=0))[: len(term.categories)])
        if labels := [term.categories[at] for at in np.flatnonzero(unread[-1].any(axis=1))]:
            lacking = [names[signal] for signal in np.flatnonzero(unread[-1].any(axis=0))]
            warn(
                f"No reading of {format_list(lacking)} has {term.name} {format_list(labels)}, so such nodes are left"
                f" empty. Measure some of them; or, if it is an amount, give --predictors {term.name}:number."
            )
    return unread


def _listed(screening: Screening, readings: Readings) -> list[Outlier]:
    arrays = readings.values, screening.expected, screening.scores
    return [
        Outlier(readings.ids[index].as_py(), readings.names[signal], *(float(each[index, signal]) for each in arrays))
        for index, signal in np.argwhere(screening.flagged)
    ]
