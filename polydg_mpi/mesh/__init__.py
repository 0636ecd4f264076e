"""Cells and tags, faces, generators, refinement, agglomeration and distribution."""
