"""The second-order climb: Newton steps on the receivers, around the native V-update.

climb              the loop, and the measure of stationarity
plain              the paper's own iteration
climber            what those two share
lanczos            the trust-region step
links              the receivers and their coordinates
channels, gains    what lies between beams and receivers, behind `medium`
batch              all that as arrays, for a batch

`solvers/trust_region.py` is the way in.
"""
