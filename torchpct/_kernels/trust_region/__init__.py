"""The compiled outer loops around the V-update: trust-region Newton ascent, and the paper's MQFT iteration.

ascent              trust-region Newton steps on the receivers, and the measure of stationarity
mqft                the paper's Algorithm 1
state               the state and the results that those two share
lanczos             the trust-region subproblem
receivers           the receivers, and the coordinates in which they move
channel_operator    what the loops ask of the map from beams to received signals
mimo_operator       that map for channel matrices
error_moments       its terms for an estimation error that differs among the antennas
gain_operator       that map for power gains

`solvers/compiled_ascent.py` calls them, and docs/native-solver.md has the whole picture.
"""
