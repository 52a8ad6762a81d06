"""Batched dense linear algebra of the online stage, with the sample axis last."""
