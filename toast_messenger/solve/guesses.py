"""Terms whose unknowns are first fitted with no sky."""

from collections.abc import Callable

import numpy as np

from .block import Block
from .exchange import add_rows


def add_guesses(
    block: Block,
    signal: Callable[[int, np.ndarray], None],
    binned: np.ndarray,
    a: list[list[np.ndarray]],
) -> float:
    """Centre each term's prior on its guess a₀, and take F a₀ out of the rank's PᵀT⁻¹d.

    `a` has the block's terms' part of b(λ) for each level. At the first, which is the binned one,
    it becomes a₀. Returns what this adds to dᵀN⁻¹d.
    """
    weight, chi2 = block.weight, 0.0
    for term, start, *levels in zip(block.terms, *a, strict=True):
        if (guess := term.guess(weight, signal)) is None:
            continue
        start[:], pull, sky = guess, term.prior(guess, 1.0), block.zero_map()
        chi2 += float(np.sum(guess * pull))
        for level in levels:
            level += pull
        for s in range(len(block.detectors)):
            tod = np.zeros((1, weight.n_sample))
            term.add(slice(s, s + 1), guess, tod)
            block.pointing.scatter(slice(s, s + 1), tod * weight.bin_weight(s), sky)
            block.bin_masked(s, tod[0], sky)
        add_rows(binned, block.slots, -sky)
    return chi2
