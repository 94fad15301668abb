"""The evidence as text, figures and a page."""
