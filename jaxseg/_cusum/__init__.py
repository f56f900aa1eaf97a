"""The weighted CUSUM statistic, the Gram matrix, and the weights that the noise implies."""
