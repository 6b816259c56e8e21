"""A layer's least-squares problem, in units in which all its weights matter alike."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .moments import Moments
from .survey import Site

_DAMPING = 0.01  # the pull toward the old weight, beside a unit diagonal


class LeastSquares:
    """The loss ``½ tr(G D H Dᵀ)``, where ``D`` is how far a weight is from the best dense one.

    ``H`` is the Gram matrix of the inputs, and ``G`` is the outputs' `Sensitivity`. Both are scaled
    to a diagonal of about 1, so a weight here is the layer's own times `scales`. All are stacks of
    matrices, one for each group.

    Args:
        site: The layer.
        moments: Its samples. Without outputs, the old weight is the best.
        ridge: Adds to the pull toward the old weight, times the inputs for each sample.
        scaled: If false, all weights get one scale, and all outputs matter alike.

    Attributes:
        gram: ``H``.
        best: The minimiser.
        scales: What the layer's weights are multiplied by.
    """

    def __init__(self, site: Site, moments: Moments, ridge: float, *, scaled: bool = True) -> None:
        self._site, self._moments, self._ridge = site, moments, ridge
        if not moments.count:
            raise ValueError(f"No sample reached {site.name}. Check the batches' attention masks.")
        gram, cross = moments.products()
        if not (gram.isfinite().all() and (cross is None or cross.isfinite().all())):
            raise ValueError(
                f"The inputs or outputs of {site.name} hold NaN or infinity on these batches. "
                "Check the model's outputs on them, and use float32 if half precision overflows."
            )
        self._old = old = site.layout.matrices(site.weight).clone()
        pull = None if cross is None else cross - old @ gram
        # An input that hardly varies in these batches may in others, so it must get no huge weight.
        variances = gram.diagonal(dim1=1, dim2=2).clamp(min=0)
        typical = variances[variances > 0].median() if variances.any() else variances.new_ones(())
        inputs = (variances + 0.01 * typical).sqrt()[:, None]
        self._is_weighted = scaled and site.sensitivity.is_known
        outputs = site.sensitivity.scales()[..., None] if self._is_weighted else 1
        inputs = inputs if scaled else inputs.square().mean().sqrt().expand_as(inputs)
        self.scales = outputs * inputs
        self.gram = gram.div_(inputs).div_(inputs.mT)
        damping = _DAMPING + ridge * gram.shape[1] / moments.count
        self.gram.diagonal(dim1=1, dim2=2).add_(damping)
        self.best = old * self.scales
        if pull is not None:
            factor = torch.linalg.cholesky(self.gram)
            self.best += outputs * torch.cholesky_solve((pull / inputs).mT, factor).mT

    def unscaled(self) -> LeastSquares:
        """Returns the same problem with one scale for all weights."""
        return LeastSquares(self._site, self._moments, self._ridge, scaled=False)

    def bias(self, matrices: Tensor) -> Tensor:
        """Returns the best bias for a new weight, which is in the layer's own units."""
        assert self._site.bias is not None
        x, y = self._moments.means()
        shift = (x @ self._old.mT if y is None else y) - x @ matrices.mT
        return self._site.bias + shift.view_as(self._site.bias)

    def root_of_outputs(self) -> Callable[[Tensor], Tensor]:
        """Returns a function that multiplies weights by the square root of ``G``."""
        if (correlations := self._correlations()) is None:
            return lambda weights: weights
        vectors, values, rest = correlations
        gains = (values.sqrt() - rest**0.5)[:, None]
        return lambda weights: rest**0.5 * weights + vectors @ (gains * (vectors.T @ weights))

    def prox(self) -> Callable[[Tensor, float], Tensor]:
        """Returns the loss's prox. It works in the eigenvectors of both ``G`` and ``H``."""
        curvatures, basis = torch.linalg.eigh(self.gram)
        curvatures = curvatures.clamp(min=0)[:, None]
        vectors, values, rest = self._correlations() or (None, None, 1.0)

        def solve(weights: Tensor, step: float) -> Tensor:
            gap = (self.best - weights) @ basis
            shares = 1 - 1 / (1 + step * rest * curvatures)
            move = gap * shares
            if vectors is not None and values is not None:
                leading = 1 - 1 / (1 + step * values[:, None] * curvatures)
                move += vectors @ ((leading - shares) * (vectors.T @ gap))
            return weights.baddbmm(move, basis.mT)

        return solve

    def _correlations(self) -> tuple[Tensor, Tensor, float] | None:
        return self._site.sensitivity.correlations() if self._is_weighted else None
