"""Torch code that treats each row of a batch alone, traced once and then run without torch's cost for each operation.

`Stepper` is the way in. Whatever cannot be compiled runs in torch, with the same meaning.
benchmarks/compiler.py measures it against torch.compile.
"""
