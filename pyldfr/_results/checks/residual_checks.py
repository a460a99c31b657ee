"""The checks on the residuals.

A check fails only if its fault is both beyond chance and large enough to matter: in a large study
every model is measurably wrong.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._data.occasions import agreement
from pyldfr._families.kinds import MAD_OF_NORMAL
from pyldfr._mixed.autocorrelation import excess_correlation
from pyldfr._numerics.arrays import Floats, Ints
from pyldfr._results.checks import remedies
from pyldfr._results.checks.residuals import Residuals
from pyldfr._support.messages import name_rows, quoted, setting

_CHANCE = 1e-3  # that one check fails a model that is right
_Z = float(-special.ndtri(_CHANCE))
_SURE = 1.4  # times that many standard errors, before a correlation interrupts a fit

# For each fault: the size at which its check fails, and that at which it spoils the results.
_OUTLIERS_SHARE = 0.25  # of the residuals' sum of squares
_CORRELATION = 0.15, 0.3
_OVERDISPERSION = 1.25, 2.0
_UNDERDISPERSION = 0.7
_VARIANCE_RATIO = 2.0, 6.0
_SHARED = 0.2  # by which common shocks raise the variance of an effect; more if they are autocorrelated

_LEAST_ROWS = 20  # of pairs of visits, or in a level, for a check to have any power

SHARED_OCCASIONS = "shared occasions"


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    advice: str = ""  # what is wrong and what to do; empty if nothing is
    spoils: bool = False  # the results, and so is worth a warning at the fit

    @property
    def ok(self) -> bool:
        return not self.advice


def residual_checks(residuals: Residuals) -> list[Check]:
    variance, scales = _unequal_variance(residuals)
    shared = [_shared_occasions(residuals)] if residuals.model.occasions else []
    return [
        _outliers(residuals, scales),
        _serial_correlation(residuals),
        _dispersion(residuals),
        variance,
        *shared,
    ]


def _outliers(residuals: Residuals, scales: Floats | float) -> Check:
    """The largest residual, in units that outliers do not inflate, against Bonferroni's limit.

    `scales` are the rows' own, where variances are unequal: that is another fault.
    """
    values = np.abs(residuals.standardised) / scales
    typical = np.median(values) / MAD_OF_NORMAL
    # A normal score is bounded, except the Gaussian's own. So only that can be blown up by a small median.
    sizes = values / max(typical, 1e-3 if residuals.law.is_quadratic else 1.0)
    far = sizes > -special.ndtri(_CHANCE / 2 / len(sizes))
    if not far.any():
        return Check("outliers", sizes.max())
    worst = residuals.labelled(np.where(far, sizes, np.nan)).dropna().sort_values(ascending=False)
    advice = (
        f"The response in {name_rows(worst.index)} lies up to {sizes.max():,.0f} standard deviations from "
        f"its fitted value. Look for errors in those rows. {remedies.for_outliers(residuals.model)}"
    )
    spoils = (sizes[far] ** 2).sum() > _OUTLIERS_SHARE * (sizes**2).sum()
    return Check("outliers", sizes.max(), advice, spoils)


def _serial_correlation(residuals: Residuals) -> Check:
    """The correlation of successive residuals, less the negative one that fitted effects leave."""
    # Clipped, or one outlier would decide it.
    observed = np.clip(residuals.pearson / residuals.spread, -_Z, _Z)
    rows = residuals.rows
    excess, error, n_pairs = excess_correlation(observed, residuals.simulate, rows.subject, rows.time)
    if n_pairs < _LEAST_ROWS:
        return Check("serial correlation", np.nan)
    if excess < max(_CORRELATION[0], _Z * error):
        return Check("serial correlation", excess)
    remedy = remedies.for_correlation(residuals.model)
    advice = (
        f"A subject's successive residuals are correlated ({excess:.2f} more than the model implies), so "
        f"standard errors are too small and forecasts poor. {remedy}"
    )
    return Check("serial correlation", excess, advice, excess > max(_CORRELATION[1], _SURE * _Z * error))


def _dispersion(residuals: Residuals) -> Check:
    """Pearson's statistic over its degrees of freedom, for counts whose variance follows from their mean."""
    law, design = residuals.law, residuals.design
    if law.has_scale or law.is_binary:
        return Check("dispersion", np.nan)
    squares, expected = residuals.pearson**2, residuals.spread**2
    shared = design.n_fixed + sum(residuals.model.fit.freedom(design.blocks + design.crossed).values())
    ratio = squares.sum() / expected.sum() / max(1 - shared / len(squares), 1 / len(squares))
    # The squares of small counts have long tails, so chance is judged by their own spread.
    error = max(squares.std() / squares.mean(), np.sqrt(2)) / np.sqrt(len(squares))
    within_chance = abs(np.log(ratio)) < _Z * min(error, 3 * np.sqrt(2 / len(squares)))
    if within_chance or _UNDERDISPERSION < ratio < _OVERDISPERSION[0]:
        return Check("dispersion", ratio)
    advice = f"The counts vary {ratio:,.2f} times as much as the {law.name} family allows, so "
    if ratio < 1:
        return Check(
            "dispersion",
            ratio,
            f"{advice}the bands are too wide. {remedies.for_even_counts(residuals.model)}",
        )
    advice += (
        f"the fit follows noise and the bands are too narrow. {remedies.for_wide_counts(residuals.model)}"
    )
    return Check("dispersion", ratio, advice, ratio > _OVERDISPERSION[1])


def _unequal_variance(residuals: Residuals) -> tuple[Check, Floats | float]:
    """The largest ratio of variances between parts of the rows; and, if that fails, each row's scale."""
    if residuals.law.is_binary:
        return Check("unequal variance", np.nan), 1.0
    # Absolute values, as in Levene's test, and clipped, so that outliers do not pass for a large variance.
    sizes = np.abs(residuals.standardised)
    sizes, results = np.minimum(sizes, np.quantile(sizes, 0.99)), []
    partitions = list(_partitions(residuals))
    for part in partitions:
        counts = np.bincount(part.codes)
        kept = counts >= _LEAST_ROWS
        if kept.sum() > 1:
            means = np.maximum(np.bincount(part.codes, sizes) / np.maximum(counts, 1), 1e-9)
            scales = np.where(kept, means, sizes.mean())[part.codes] / sizes.mean()
            within, counts, means = np.mean((sizes - means[part.codes]) ** 2), counts[kept], means[kept]
            statistic = counts @ (means - np.average(means, weights=counts)) ** 2 / within
            ratio = (means.max() / means.min()) ** 2
            limit = special.chdtri(len(means) - 1, _CHANCE / len(partitions))
            fails = statistic > limit and ratio > _VARIANCE_RATIO[0]
            results.append(((fails, statistic - limit if fails else ratio), ratio, part, scales))
    if not results:
        return Check("unequal variance", np.nan), 1.0
    (fails, _), ratio, part, scales = max(results, key=lambda one: one[0])
    if not fails:
        return Check("unequal variance", ratio), 1.0
    if part.column is None:
        has_outliers = not _outliers(residuals, scales).ok
        remedy = remedies.for_mean_and_variance(
            residuals.model, part.codes, scales, has_outliers=has_outliers
        )
    else:
        remedy = remedies.for_variance(residuals.model, part.column)
    advice = (
        f"The residual variance differs {ratio:,.1f}-fold {part.where}, so bands are too narrow for some "
        f"rows and too wide for others. {remedy}"
    )
    return Check("unequal variance", ratio, advice, ratio > _VARIANCE_RATIO[1]), scales


def _shared_occasions(residuals: Residuals) -> Check:
    """The correlation of different subjects' residuals, where they have the same curve."""
    model, found = residuals.model, []
    for occasions in model.occasions:
        codes = occasions.codes[model.visits.usable]
        is_crossed = any(_are_alike(codes, levels) for levels in residuals.design.crossed_levels)
        left = residuals.pearson / residuals.spread if is_crossed else residuals.beyond_constant_effects()
        values = np.clip(left, -_Z, _Z)[:, None]
        correlation, n_pairs = agreement(values, codes, residuals.rows.subject)
        # An effect's variance grows by the correlation times the other subjects on a visit's occasion.
        matters = correlation * 2 * n_pairs / len(values) > _SHARED
        found.append((correlation, occasions.column, matters and correlation > _Z / np.sqrt(n_pairs)))
    correlation, column, fails = max(found, key=lambda one: one[2])
    if not fails:
        return Check(SHARED_OCCASIONS, correlation)
    where, remedy = f"at one level of {column!r}", f"Use {setting('crossed', column)}."
    if column is None:
        where = "at some visits"
        remedy = f"Add a column that names each such occasion, and give it as {quoted('crossed')}."
    advice = (
        f"Different subjects have much the same curve {where}, and their residuals agree there too "
        f"(correlation {correlation:.2f}). They are not independent evidence, so p-values are too small and "
        f"intervals too narrow. {remedy}"
    )
    return Check(SHARED_OCCASIONS, correlation, advice, spoils=True)


def _are_alike(codes: Ints, levels: Ints) -> bool:
    """Whether they group the visits in the same way. An effect of the year is none of each year's trials."""
    pairs = pd.DataFrame({"code": codes, "level": levels})[codes >= 0].drop_duplicates()
    return bool((pairs.nunique() == len(pairs)).all())


class _Partition(NamedTuple):
    where: str
    column: Hashable  # None for the fitted values
    codes: Ints


def _partitions(residuals: Residuals) -> Iterator[_Partition]:
    def thirds(values: Floats) -> Ints:
        return np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)

    schema, rows, effects = residuals.model.schema, residuals.rows, residuals.effects
    if schema.has_time:
        yield _Partition(f"along {schema.time!r}", schema.time, thirds(rows.time))
    for variable, values in zip(schema.variables, rows.variables.T, strict=True):
        if variable.role in ("covariate", "smooth", "by") and variable.levels is None:
            yield _Partition(f"along {variable.name!r}", variable.name, thirds(values))
        elif variable.role in ("covariate", "by"):
            yield _Partition(
                f"between the levels of {variable.name!r}", variable.name, values.astype(np.int64)
            )
    # Local effects follow the residuals so closely that they would sort the rows by their noise.
    eta = residuals.eta - effects.local.at_rows(effects.serial, effects.visits)
    yield _Partition("between low and high fitted values", None, thirds(eta))
