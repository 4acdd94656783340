"""The unrolled network's steps for each link. `network/system.py` explains the sizes.

A V-update depends on the past only through its receivers, any receivers give a valid surrogate, and those
of the optimum lead straight to it. So a step is a forecast of the receivers.

reception    what the links hear, and how a receiver turns
duals        the last V-update's multipliers, and the beams that they imply
controller   the small network that sizes each move
guide        one step, from those parts
"""
