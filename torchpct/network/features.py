"""What a problem or a call can ask for.

A method or a fast path states what it supports as a set of these, and applies where that set holds all that
is asked. The refusals of `solve` and the manual's table of methods both come from those sets.
"""

from enum import Enum


class Feature(Enum):
    """One thing to support. Its value is the words with which a refusal names it."""

    __hash__ = object.__hash__  # that of an Enum is Python code, which every call would run dozens of times

    BEAMS = "beamforming"  # in the downlink
    POWERS = "power control"
    BANDS = "several bands"
    STREAMS = "several streams"
    BUDGETS = "budgets per antenna or site"
    FLOORS = "rate floors"
    ERROR = "channel estimation error"
    MULTICAST = "multicast"
    UPLINK = "the uplink"
    CLUSTERS = "clusters"
    GAP = "an SNR gap"
    RATE_CAP = "a cap on the rates"
    PAST_RATES = "long-term average rates"
    LEAST_POWER = "least_power"
    SELF_INTERFERENCE = "self-interference"
    SHARED_BUDGETS = "budgets that users share"
    CONSTRAINTS = "Constraints on the beamformers"
    START = "a given start"
    STARTS = "several starts"
    CHECKPOINT = "a checkpoint"
    IMPLICIT = "an implicit gradient"
    THEN = "a second objective"
    ROUNDS = "rounds of messages"
    STOCHASTIC = "the designs mean and outage"


# These come from the arguments of `solve`, and all the others from the problem.
CALL_FEATURES = frozenset(
    {
        Feature.START,
        Feature.STARTS,
        Feature.CHECKPOINT,
        Feature.IMPLICIT,
        Feature.THEN,
        Feature.STOCHASTIC,
        Feature.ROUNDS,
    }
)
EVERY_PROBLEM = frozenset(Feature) - CALL_FEATURES
