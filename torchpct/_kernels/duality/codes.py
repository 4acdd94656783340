"""The instructions that `recording.py` writes and `machine.py` runs.

An instruction is a code, the length of the rows that it reads, the address of its result, and that result's
length. Up to five operands follow, each an address and a step: 1 for a row, and 0 for one number.
"""

ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, LESS, EXP, LOG, LOG1P, SIGMOID, SQRT, COPY = range(13)
SUM, AMAX, TOTAL, LARGEST, SPREAD, RANK, PIECE, RADIATED, ARRIVING, RETURNING, CORRECT = range(13, 24)
LENGTH = 16
