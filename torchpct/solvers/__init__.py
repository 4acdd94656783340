"""The iterations: their starts, the step, the loop and rate floors."""
