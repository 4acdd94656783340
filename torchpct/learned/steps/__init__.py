"""The learned steps of the unrolled network. `network/system.py` explains the sizes.

A V-update depends on the past only through the receivers that it is given. Any receivers give a valid
surrogate, and those of the optimum lead straight to it. So a learned step is a forecast of the receivers.

receivers     the links' signals through given receivers, and an update of those receivers
multipliers   the Lagrange multipliers of the last V-update, and the beams that they predict
controller    the graph network that chooses each link's step sizes
forecast      one step, made of those parts
"""
