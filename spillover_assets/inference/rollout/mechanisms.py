"""The ways in which a feature can change the events between users, and how well each agrees with an experiment.

Each mechanism is a normal prior on a few linear terms, in units of the effect that the comparison of the arms shows.
Some are narrow and one allows anything, so a small experiment leans on the usual ones and a large one on its data.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.averaging import Mixture
from spillover_assets.inference.rollout.bystanders import Bystanders

SENDER, RECEIVER, INSIDE, BOTH, THIRD = 0, 1, 2, 3, slice(4, 7)
"""The parts of the effect: from the sender's arm, the receiver's, a shared unit's, both together, and others'."""


class Pair(NamedTuple):
    """How the arms at its two ends change a pair's events."""

    chance: float
    receivers_share: float
    spread: float
    needs_both: bool = False


PAIRS = (
    Pair(0.09, 0.0, 0.04),  # treated users send more
    Pair(0.35, 0.28, 0.13),  # and are answered
    Pair(0.05, 1.0, 0.04),  # they are written to more
    Pair(0.18, 0.72, 0.13),  # and answer
    Pair(0.2, 0.5, 0.05, needs_both=True),
    Pair(0.13, 0.5, 0.8),  # anything
)
INTERACTION_SPREAD = 0.2


class Third(NamedTuple):
    """What happens between third people: events are passed on, taken from other receivers, or from other senders."""

    chance: float
    """The prior of the estimate."""
    doubt: float
    """The prior of the interval. It is more even, so that the interval holds what the data cannot rule out."""
    means: tuple[tuple[float, float], ...]
    """For each of the three, its multiples of the effects of the sender's arm and of the receiver's."""
    spreads: tuple[float, float, float]


_NONE, _NIL = (0.0, 0.0), 1e-3
THIRDS = (
    Third(0.755, 0.33, (_NONE, _NONE, _NONE), (0.05, _NIL, _NIL)),
    Third(0.215, 0.55, ((0.8, 0.8), _NONE, _NONE), (0.45, _NIL, _NIL)),
    Third(0.018, 0.1, (_NONE, (0, -1), _NONE), (_NIL, 0.15, _NIL)),  # a sender has only so much to send
    Third(0.002, 0.005, (_NONE, _NONE, (-1, 0)), (_NIL, _NIL, 0.15)),  # a receiver gets only so much
    Third(0.01, 0.015, (_NONE, _NONE, _NONE), (1.0, 0.5, 0.5)),  # anything
)
_NO_THIRD = Third(1, 1, (_NONE, _NONE, _NONE), (_NIL, _NIL, _NIL))
# An effect on third people shows in part at the end where it starts, since the rest is two or more steps away, and
# in a smaller part at the other end, where friends are friends of friends too. The rows are those of `Bystanders`.
SEEN = 0.85 * np.array([[1, 1, 0.4], [1, 1, 0.4], [0.6, 0.4, 1], [0.6, 0.4, 1]])
INEXACT = 0.2
"""Each moment is taken to be off by this share of the clearest one, and the effect on third people likewise."""


class Inside(NamedTuple):
    """How far the lift inside units is from that between them. The priors are as those of `Third`."""

    chance: float
    doubt: float
    spread: float


INSIDES = (Inside(0.7, 0.1, 0.1), Inside(0.3, 0.9, 2.0))


class Readouts(NamedTuple):
    """What comparing the arms shows of the first four parts."""

    effects: Floats
    """Those of the sender's arm and of the receiver's on events between units, and of a unit's on those inside it."""
    covariance: Floats
    interaction: float
    interaction_variance: float
    treated_share: float
    """The chance that the other end of an event between units is treated."""
    crossing: float
    """The share of the events that are between units."""
    likeness: float
    """How much larger their treated share is in the treatment arm. Each end's readout holds that much of the other."""
    is_random: bool
    """Whether chance can explain that. If not, nothing shows an interaction or what reaches third people."""


class Weighed(NamedTuple):
    mixture: Mixture
    from_others: Floats
    """What it would add to an untreated user, at each end, if all other units were treated."""


def weigh(readouts: Readouts, bystanders: Bystanders | None, end: int) -> Weighed:
    """Fits every mechanism, and returns their mixture, split into the direct effect and the spillover at one end.

    The three kinds of evidence are taken as independent. Their covariances are small, and under heavy tails the
    estimates of those add more error than they take out.
    """
    p, across = readouts.treated_share, slice(INSIDE)
    variance = max(readouts.covariance[across, across].sum(), 0)  # the two ends' errors may cancel to rounding
    size = np.sqrt(np.abs(readouts.effects[across]).sum() ** 2 + variance) + 1e-6
    seen, noise = np.r_[readouts.effects, readouts.interaction], [readouts.covariance, readouts.interaction_variance]
    shows = np.eye(4, 7)
    shows[SENDER, RECEIVER] = shows[RECEIVER, SENDER] = readouts.likeness
    if bystanders:
        moments, covariance, causes = bystanders
        seen, shows = np.r_[seen, moments], block_diag(shows[:, :4], SEEN * causes)
        shown = max(float(np.max(moments**2 / np.maximum(covariance.diagonal(), 1e-300))) - len(moments), 0)
        noise.append(covariance + INEXACT**2 * shown * np.diag(covariance.diagonal()))

    mechanisms = list(product(THIRDS if bystanders else [_NO_THIRD], INSIDES, PAIRS))
    terms = np.array([_terms(*each, readouts, size) for each in mechanisms])
    fits, spreads, evidence = _posteriors(shows @ terms, seen, block_diag(*noise))
    weights = evidence * [third.chance * inside.chance * pair.chance for third, inside, pair in mechanisms]
    chances = evidence * [third.doubt * inside.doubt * pair.chance for third, inside, pair in mechanisms]
    weights, chances = weights / weights.sum(), chances / chances.sum()
    parts, covariances = np.einsum("kij,kj->ki", terms, fits), terms @ spreads @ terms.transpose(0, 2, 1)
    covariances[:, -1, -1] += (INEXACT * parts[:, THIRD].sum(axis=1)) ** 2

    mean = weights @ parts
    split, unsure = _split(mean, np.tensordot(weights, covariances, 1), p, end)
    mixture = Mixture(parts @ split.T, split @ covariances @ split.T + unsure, chances, weights)
    return Weighed(mixture, mean[[RECEIVER, SENDER]] - p * mean[BOTH] + mean[THIRD].sum())


def _posteriors(designs: Floats, seen: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns each mechanism's terms, their covariance, and how likely it makes what was `seen`."""
    prior = np.array([0, 1, 1, 1, 1, 1, 1])
    precision = np.linalg.inv(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-14))
    weighted = designs.transpose(0, 2, 1) @ precision
    information = weighted @ designs + np.diag(prior)
    spreads = np.asarray(np.linalg.inv(information), float)
    fits = np.einsum("kij,kj->ki", spreads, weighted @ seen)
    gaps = seen - np.einsum("kij,kj->ki", designs, fits)
    misfit = np.einsum("ki,ij,kj->k", gaps, precision, gaps) + fits**2 @ prior + np.linalg.slogdet(information)[1]
    return fits, spreads, np.exp((misfit.min() - misfit) / 2)


def _split(parts: Floats, covariance: Floats, p: float, end: int) -> tuple[Floats, Floats]:
    """Returns the matrix that gives the direct effect and the spillover from the parts, and the doubt that it adds.

    Inside a unit both ends have the same arm, so the effect there is split as it is between units, or in half where
    that shows little.
    """
    total = _total(p)
    spillover = np.array([end == RECEIVER, end == SENDER, 0, 0.5 - p, 1, 1, 1])
    between, noise = parts @ total - parts[INSIDE], spillover @ covariance @ spillover
    doubt = parts[INSIDE] ** 2 * min(noise / (between**2 + noise), 0.25)
    spillover[INSIDE] = np.clip((parts @ spillover * between + noise / 2) / (between**2 + noise), 0, 1)
    return np.array([total - spillover, spillover]), doubt * np.array([[1, -1], [-1, 1]])


def _total(p: float) -> Floats:
    """Returns what each part adds to a launch. Each end's readout already holds the share `p` of the interaction."""
    return np.array([1, 1, 1, 1 - 2 * p, 1, 1, 1])


def _terms(third: Third, inside: Inside, pair: Pair, readouts: Readouts, size: float) -> Floats:
    """Returns the matrix that gives the seven parts from one mechanism's terms.

    The first term is the sum of the two arms' effects between units, and is free. The others are the departures from
    what the mechanism expects, in standard deviations.
    """
    terms, p, odds = np.zeros((7, 7)), readouts.treated_share, 1 / readouts.crossing - 1
    terms[:INSIDE, 0] = 1 - pair.receivers_share, pair.receivers_share
    terms[:INSIDE, 1] = np.array([-1, 1]) * pair.spread * size
    multiple = 1 / (2 * p) if pair.needs_both else 1
    terms[BOTH, [0, BOTH]] = pair.needs_both * multiple, INTERACTION_SPREAD * size * multiple
    terms[THIRD] = np.array(third.means) @ terms[:INSIDE]
    terms[THIRD, THIRD] = np.diag(third.spreads) * size
    terms[INSIDE] = odds * _total(p) @ terms
    error = np.sqrt(readouts.covariance[INSIDE, INSIDE])
    terms[INSIDE, INSIDE] = inside.spread * np.linalg.norm([odds * size, readouts.effects[INSIDE], 2 * error])
    return terms
