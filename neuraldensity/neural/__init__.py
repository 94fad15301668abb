"""The neural primal-dual solver."""
