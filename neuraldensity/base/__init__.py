"""Errors, settings, files, seeds and precision. Importing the package does not import torch."""
