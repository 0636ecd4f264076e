"""Readers and writers of mesh formats. A reader returns a `Listing`; a writer takes a `CellMesh`."""
