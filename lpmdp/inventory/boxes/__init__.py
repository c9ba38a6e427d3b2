"""Truncating the supply chain, and what a box proves of the infinite model."""
