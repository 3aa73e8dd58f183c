"""A sparse LDLᵀ factorisation whose solves serve several loads in one pass, on a few ranks."""

from pathlib import Path

from ....galerkin.native import Library

call = Library(Path(__file__).with_name("panels.c"))
