"""The blocks from which a graph network for beamforming or power control is built. `torchpct.nn` has them.

    graph.py         `Graph`: the links as nodes, with the features that some beams give them
    layers.py        `MessagePassing`, and `OptimalForm`, which makes the next beams
    link_channels.py the beams, receivers and power gains behind those two

None of them branches on the channel's values, so a model made of them can be exported.
"""
