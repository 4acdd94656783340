"""Which problems each path of the duality layers takes: those with `system.features` within its set."""

from torchpct.network.features import Feature

_ONE_LINK_EACH = frozenset({Feature.BEAMS, Feature.POWERS})
# What the layers support. As for every method, a cap on the rates and past rates need no mention.
HANDLES = _ONE_LINK_EACH | {
    *(Feature.BANDS, Feature.STREAMS, Feature.BUDGETS, Feature.ERROR, Feature.UPLINK),
    *(Feature.CLUSTERS, Feature.GAP, Feature.SELF_INTERFERENCE, Feature.SHARED_BUDGETS),
}
# Where they run compiled, given a CPU, single precision, a utility with a graph and no derivative to take.
COMPILED = HANDLES | {Feature.RATE_CAP, Feature.PAST_RATES}
# Where the kernel also chooses the first receivers, which PyTorch does otherwise.
COMPILED_START = COMPILED - {Feature.POWERS, Feature.STREAMS, Feature.UPLINK, Feature.CLUSTERS}
# Where the kernel also scales the beams into the budgets and computes their exact rates.
COMPILED_RATES = frozenset({Feature.BEAMS, Feature.BANDS, Feature.GAP, Feature.PAST_RATES})
# Where the weights of SLqP up to the median have the closed form of `SlqpWeights`.
CLOSED_FORM_SLQP = _ONE_LINK_EACH | {Feature.GAP, Feature.ERROR, Feature.SELF_INTERFERENCE}
# The first two sets for the layers of checkpoint format 1, which are compiled only for plain SLqP.
FORMAT_1_HANDLES, FORMAT_1_COMPILED = _ONE_LINK_EACH, _ONE_LINK_EACH | {Feature.RATE_CAP}
