"""Plans for scattered zeros: single weights, or two of each four."""

from __future__ import annotations

import torch
from torch import Tensor

from ..structures import SingleWeights, TwoOfFour
from .fitting import LeastSquares
from .penalties import Sparsifying
from .survey import Site

_SAMPLE_SIZE = 2**13  # scores from each layer
_FLOOR = 0.25  # each layer keeps this share of what an even cut would leave it


class Zeros:
    """Fits each site with its share of the zeros.

    Args:
        sites: The sites.
        target: The fraction of their weights to go, or None for two of each four.
        sparsifying: Makes the zeros.
    """

    ridge = 0.2  # see `LeastSquares`

    def __init__(self, sites: list[Site], target: float | None, sparsifying: Sparsifying) -> None:
        self._sparsifying, self._counts = sparsifying, dict[Site, int]()
        if target is not None:
            known = [site for site in sites if site.sensitivity.is_known]
            shares = dict.fromkeys(sites, target) | _uneven_shares(known, target)
            self._counts = _counts(shares, round(target * sum(s.weight.numel() for s in sites)))

    def fit(self, site: Site, problem: LeastSquares) -> Tensor:
        """Returns a site's new weight, as matrices. Units that were dead stay so."""
        like = problem.best
        pattern: TwoOfFour | SingleWeights = TwoOfFour({like: 2})
        if site in self._counts:
            pattern = SingleWeights([like], self._counts[site] / like.numel(), spared=1)
        nonzero = site.layout.matrices(site.weight) != 0
        is_alive = nonzero.any(1, keepdim=True) & nonzero.any(2, keepdim=True)
        return self._sparsifying.fit(site, problem, pattern).where(is_alive, 0)


def _uneven_shares(sites: list[Site], target: float) -> dict[Site, float]:
    """Puts one threshold on what each weight of each site would lose by going alone."""
    if not sites:
        return {}
    scores = torch.stack([_sample_of_scores(site) for site in sites])
    sizes = torch.tensor([site.weight.numel() for site in sites], device="cpu").double()
    scores = scores[:, : int(_SAMPLE_SIZE * (1 - _FLOOR * (1 - target))) + 1]
    owners = scores.flatten().argsort(stable=True) // scores.shape[1]
    taken = owners[sizes[owners].cumsum(0) <= target * sizes.sum() * _SAMPLE_SIZE]
    shares = taken.bincount(minlength=len(sites)) / _SAMPLE_SIZE
    return dict(zip(sites, shares.tolist(), strict=True))


def _sample_of_scores(site: Site) -> Tensor:
    """Returns evenly spaced quantiles of a site's scores."""
    scores = site.layout.matrices(site.weight).abs() * site.input_scales()[:, None]
    scores = (scores * site.sensitivity.scales()[..., None]).flatten()
    if len(scores) > 16 * _SAMPLE_SIZE:
        generator = torch.Generator().manual_seed(0)
        scores = scores[
            torch.randint(len(scores), (16 * _SAMPLE_SIZE,), generator=generator, device="cpu")
        ]
    ranks = torch.arange(_SAMPLE_SIZE, device="cpu") * len(scores) // _SAMPLE_SIZE
    return scores.cpu().sort().values[ranks].double()


def _counts(shares: dict[Site, float], total: int) -> dict[Site, int]:
    """Rounds shares to counts of zeros that meet a total. No site is emptied, or loses zeros."""
    fewest = {site: int((site.weight == 0).sum()) for site in shares}
    most = {site: site.weight.numel() - 1 for site in shares}
    counts = {site: round(share * site.weight.numel()) for site, share in shares.items()}
    counts = {site: min(max(count, fewest[site]), most[site]) for site, count in counts.items()}
    limits = most if sum(counts.values()) < total else fewest
    room = {site: abs(limits[site] - counts[site]) for site in shares}
    for site in shares:  # each takes a part of what is missing, in proportion to its room
        if room[site]:
            part = round((total - sum(counts.values())) * room[site] / sum(room.values()))
            counts[site] += max(-room[site], min(part, room[site]))
        room[site] = 0
    return counts
