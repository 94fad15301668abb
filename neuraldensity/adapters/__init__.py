"""Bridges to other people's tools. Each module needs the extra that has its name."""
