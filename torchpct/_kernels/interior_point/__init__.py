"""The V-update: a primal-dual interior-point method that uses the structure of the problem.

With the receivers fixed, it maximises the utility of the surrogate rates over the beams, within the budgets.
That is the convex step of the paper's Algorithms 1 and 2. docs/native-solver.md has the whole picture.

program, state               the convex programme as arrays, and the solver's vectors
solver, newton_step          the main loop with its implicit derivative, and one predictor-corrector step
epigraph, utility_graph      the rows that come from the utility
surrogate_interface          what the loop asks of the rows that come from the surrogate
power_control                those rows for QFT and LFT
beamforming, beam_workspace  those rows for MQFT and WMSE, and their arrays
columns, beam_elimination    how the beams are eliminated from the Newton system
leak_matrices                the terms of an estimation error that differs among the transmit antennas
schur                        the Schur complement that the elimination leaves
ordering, ldl                the elimination order of the KKT matrix, and its factorisation
linear_algebra               small dense products and Gram-Schmidt
"""
