"""The instructions that `learned/duality/compiled/recording.py` writes and `interpreter.py` runs.

An instruction is `LENGTH` integers: the opcode, the length of the rows that it reads, the address of its
result, and that result's length. Up to five operands follow, each as an address and a step, which is 1 for a
row and 0 for one number. The first line below has the elementwise operations. The second has the reductions,
the methods of `Partition` and of `LinkGains`, and the controller. The interpreter relies on this order.
"""

ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, LESS, EXP, LOG, LOG1P, SIGMOID, SQRT, COPY = range(13)
(
    SUM,
    AMAX,
    TOTAL,
    LARGEST,
    SPREAD,
    RANK,
    FIND_LEVEL,
    ANTENNA_POWERS,
    INTERFERENCE,
    DUAL_INTERFERENCE,
    CONTROLLER,
) = range(13, 24)
LENGTH = 16
