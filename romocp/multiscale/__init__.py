"""Multiscale spaces, GMsFEM and LOD: coarse spaces whose functions carry the fine structure of a medium."""
