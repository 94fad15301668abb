"""The layer between a problem's imperfections and everything else.

Solvers get `design.Design`, a problem like any other. Evidence is taken on `truth.Plant`. `memory.Memory` turns the
plant's measurements into the design's states.
"""
