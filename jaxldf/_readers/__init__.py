"""Chains from files: bytes -> table of cells -> entries -> what they mean -> FiniteChain."""

from jaxldf._readers.graph import read_graph
from jaxldf._readers.read import read_chain

__all__ = ["read_chain", "read_graph"]
