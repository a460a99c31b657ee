"""A fit as a linear function of its errors, with S for the dense coefficients' posterior covariance."""

from functools import cached_property

import numpy as np

from pyldfr._designs.sharing import FEWEST_UNITS, Stretches
from pyldfr._inference import views
from pyldfr._mixed.criterion import Criterion, Evaluation
from pyldfr._mixed.priors import Priors
from pyldfr._mixed.reml import posterior_mean
from pyldfr._numerics.arrays import Floats, by_row


class Linearised:
    """The design must have its groups as a crossed factor."""

    def __init__(self, criterion: Criterion, estimate: Evaluation, stretches: Stretches | None) -> None:
        self._criterion, self.estimate, self.equations = criterion, estimate, estimate.equations()
        self.design = design = criterion.design
        self.eta, self.mode = criterion.linear_predictor(estimate), estimate.effects[: design.dense_width]
        law = design.distribution.given(estimate.variances)
        self.scores = law.derivatives(design.response, self.eta).score
        self.views = [views.by_stretches(self.equations, self.scores, stretches)] if stretches else []
        if design.n_subjects >= FEWEST_UNITS or not stretches:
            self.views.append(views.by_subjects(self.equations, self.scores))

    def project(self, columns: Floats) -> tuple[Floats, Floats]:
        """The penalised regression of columns on the design: its unit effects, and the information left."""
        scales, weight = self.equations.scales, self.equations.whitening.weight
        effects = self.equations.solve(scales.from_rows(by_row(weight, columns)))
        left, steps = (
            by_row(np.sqrt(weight), columns - scales.at_rows(effects)),
            scales.innovations.times(effects),
        )
        return effects, left.T @ left + steps.T @ steps

    @cached_property
    def covariance(self) -> Floats:
        d = self.design.dense_width
        return self.equations.covariance[:, :d] * np.outer(self._sd, self._sd)

    @property
    def root(self) -> Floats:
        """Of the covariance."""
        return self.equations.shared_law().root[: self.design.dense_width]

    @cached_property
    def sandwiches(self) -> list[tuple[Floats, list[tuple[Floats, int]]]]:
        """For each view, its covariance, and the parts of that which are known from their own few effects."""
        design, d, found = self.design, self.design.dense_width, []
        influence = self.equations.solve(np.eye(design.n_effects, d) * self._sd)
        parts = [(design.spans[block.name], block.size) for block in design.crossed]
        for view in self.views:
            own, shared = view.split(influence)
            few = [(shared[span], n) for span, n in [*parts, (design.places.subjects, design.n_subjects)]]
            shared = shared[view.shared]
            found.append(
                (own.T @ own + shared.T @ shared, [(x.T @ x, max(n - 1, 1)) for x, n in few if x.any()])
            )
        return found

    @cached_property
    def mean(self) -> Floats:
        """Of the coefficients' posterior."""
        return posterior_mean(self._criterion, self.estimate)[: self.design.dense_width]

    @cached_property
    def centre(self) -> Floats:
        """Of an interval: c + S J c, which gives back what the penalties took, to first order.

        A prior spreads over many coefficients, and shrinks a lone large one by more than its standard error.
        """
        return self.mean + self.covariance @ (self._prior_root**2 * self.mean)

    @cached_property
    def centre_root(self) -> Floats:
        """A root of the covariance of that step, S J (J^-1 - S) J S. It is independent of the error of c."""
        values, vectors = np.linalg.eigh(self._learnt)
        return self.covariance * self._prior_root @ (vectors * np.sqrt(np.maximum(values, 0)))

    @cached_property
    def doubt_root(self) -> Floats:
        """A root of the covariance that the doubt about the variances adds, (coefficients, blocks + 1).

        The logs of the penalised blocks' variances have the precision

            (|I - J^(1/2) S J^(1/2)|^2 + phi'') / 2,

        where |.|^2 sums the squares in each pair of blocks (Wood, Pya and Säfken 2016). With J + D in place
        of J, the coefficients are (I + S D)^-1 c. They level off as a variance grows, so that a slope would
        overstate their move. A column is half of it, from one SD below to one above, along each axis.

        The last column is the mean less the mode, which is 0 for a Gaussian response. For the others,
        Laplace's approximation biases the variances, and with them the effects, by that order.
        """
        design, d = self.design, self.design.dense_width
        priors = Priors({b.name: design.priors[b.name] for b in design.blocks if b.name in design.priors})
        within, root = np.zeros((2, d, len(priors.names)))
        for j, name in enumerate(priors.names):
            within[design.spans[name], j] = 1
        precision = within.T @ self._learnt**2 @ within
        values, axes = np.linalg.eigh(
            (precision + np.diag(priors.curvature(priors.of(self.estimate.variances)))) / 2
        )
        for j, step in enumerate((within @ axes / np.sqrt(values)).T):
            above, below = (
                np.linalg.solve(
                    np.eye(d) + self.covariance * self._prior_root**2 * np.expm1(-move), self.mean
                )
                for move in (step, -step)
            )
            root[:, j] = (above - below) / 2
        return np.c_[root, self.mean - self.mode]

    @property
    def _sd(self) -> Floats:
        return self.equations.scales.sd[: self.design.dense_width]

    @cached_property
    def _prior_root(self) -> Floats:
        """The diagonal of J^(1/2), in the coefficients' own units."""
        return (np.arange(len(self._sd)) >= self.design.n_fixed) / self._sd

    @cached_property
    def _learnt(self) -> Floats:
        """I - J^(1/2) S J^(1/2)."""
        return np.eye(len(self._sd)) - self.covariance * np.outer(self._prior_root, self._prior_root)
