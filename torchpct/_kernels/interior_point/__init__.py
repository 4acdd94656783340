"""The V-update: a primal-dual interior-point method that uses the structure of the problem."""
