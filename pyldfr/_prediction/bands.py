"""From the linear predictor and its error to intervals, pointwise or simultaneous."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd
from scipy import special

from pyldfr._checks import check_choice, check_share
from pyldfr._distributions import Distribution
from pyldfr._model import Model
from pyldfr._numerics.arrays import Floats, chunks
from pyldfr._numerics.normal import LargestError
from pyldfr._options import IntervalKind, Scale
from pyldfr._prediction.posterior import Errors
from pyldfr._words import setting
from pyldfr.errors import OptionError

_N_DRAWS = 4000  # of a band's largest error


@dataclass(frozen=True)
class Band:
    level: float
    observation: bool  # for a new observation, and not for the mean
    link: bool
    marginal: bool  # whether `mean` averages over what is unknown of the linear predictor

    @staticmethod
    def of(model: Model, level: float, kind: str, scale: str, marginal: bool | None = False) -> "Band":
        check_share("level", level)
        check_choice("kind", kind, get_args(IntervalKind))
        check_choice("scale", scale, get_args(Scale))
        is_measured = model.family.link.ratio is None
        if kind == "observation" and not is_measured and scale == "link":
            raise OptionError(
                f"A new observation has no value on the link scale. Use {setting('scale', 'response')}."
            )
        if kind == "observation" and model.is_binary:
            raise OptionError(
                f"A binary observation is 0 or 1, and has no useful interval. Use {setting('kind', 'mean')}."
            )
        if marginal is None:
            marginal = kind == "observation" and model.formula.averages
        return Band(
            level, kind == "observation" or (kind == "auto" and is_measured), scale == "link", marginal
        )

    def table(
        self, law: Distribution, eta: Floats, variance: Floats, z: Floats | None = None
    ) -> pd.DataFrame:
        """mean, se, lower and upper. `z` replaces the normal quantile, for a simultaneous band."""
        z = np.full(len(eta), special.ndtri((1 + self.level) / 2)) if z is None else z
        sd = np.sqrt(variance)
        if self.observation:
            mean, se = law.mean(eta), law.predictive_sd(eta, sd)
            lower, upper = law.predictive_quantile(eta, sd, -z), law.predictive_quantile(eta, sd, z)
        elif self.link:
            mean, se, lower, upper = eta, sd, eta - z * sd, eta + z * sd
        else:
            mean, se = law.mean(eta), sd * law.link.slope(eta)
            lower, upper = law.mean(eta - z * sd), law.mean(eta + z * sd)
        return pd.DataFrame({"mean": mean, "se": se, "lower": lower, "upper": upper})

    def simultaneous_z(self, law: Distribution, errors: Errors, eta: Floats, n_times: int) -> Floats:
        """For trajectories of `n_times` adjacent rows: the multiple of se that holds all of a trajectory."""
        se = np.sqrt(errors.variance + (law.link_variance(eta) if self.observation else 0))
        serial = np.nan_to_num(errors.serial_sd / se).reshape(-1, n_times)
        position = errors.serial_position.reshape(-1, n_times)
        loadings = np.nan_to_num(errors.loadings / se[:, None]).reshape(-1, n_times, errors.loadings.shape[1])
        largest, z = LargestError(n_times, _N_DRAWS), np.empty(len(loadings))
        for some in chunks(len(loadings), n_times * _N_DRAWS):
            correlation = loadings[some] @ loadings[some].transpose(0, 2, 1)
            if serial.any():
                distance = np.abs(position[some, :, None] - position[some, None])
                correlation += serial[some, :, None] * serial[some, None] * np.exp(-distance)
            correlation[:, np.arange(n_times), np.arange(n_times)] = 1 + 1e-9
            z[some] = largest.quantile(np.linalg.cholesky(correlation), self.level)
        return np.repeat(np.maximum(z, special.ndtri((1 + self.level) / 2)), n_times)
