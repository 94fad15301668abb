"""The stages of the primal-dual rounds."""
