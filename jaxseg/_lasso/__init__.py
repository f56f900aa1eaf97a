"""The group fused LASSO, solved through the multipliers of its dual problem."""
