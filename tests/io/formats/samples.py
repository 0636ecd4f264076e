"""One small mesh, spelt out in every format without the package's writers.

Two bricks side by side: material 3 ("soft") has the volume 0.5 and material 4 ("hard") 0.75. The face x = 0 has the
tag 7 ("inlet").
"""

import struct

import numpy as np

from polydg_mpi.io.meshes import read_mesh
from polydg_mpi.monitor import Monitor

POINTS = np.array([(x, y, z) for x in (0, 0.5, 1.25) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
BRICKS = np.array([(0, 4, 5, 1, 3, 7, 6, 2), (4, 8, 9, 5, 7, 11, 10, 6)])
INLET = np.array([0, 1, 2, 3])


def read(path, **options):
    """The mesh, and its notices as one text."""
    monitor = Monitor()
    return read_mesh(path, monitor=monitor, **options), "\n".join(monitor.notices)


def volume_of(mesh, tag):
    return mesh.volumes[np.isin(mesh.materials[mesh.cell_of], mesh.material_groups.get(tag, tag))].sum()


def corners_of(mesh, tag):
    """(facet, corner, axis) of the facets with a tag or name."""
    return mesh.points[mesh.tagged_facets[mesh.facet_tags == mesh.boundary_names.get(tag, tag)]]


def assert_bricks(mesh, soft=3, hard=4, inlet=7):
    assert mesh.n_cells == 2
    np.testing.assert_allclose([volume_of(mesh, soft), volume_of(mesh, hard)], [0.5, 0.75])
    corners = corners_of(mesh, inlet)
    assert corners.shape == (2, 3, 3)
    assert (corners[..., 0] == 0).all()


def _row(values, separator=" "):
    return separator.join(map(str, np.ravel(values).tolist()))


def _nodes(template):
    return "\n".join(template.format(k, *point) for k, point in enumerate(POINTS.tolist(), 1))


_A, _B, _F = (_row(nodes + 1) for nodes in (*BRICKS, INLET))
_A0, _B0, _F0 = map(_row, (*BRICKS, INLET))
_NUMBERED, _PLAIN = _nodes("{} {} {} {}"), _nodes("{1} {2} {3}")
_NAMES = '$PhysicalNames\n3\n2 7 "inlet"\n3 3 "soft"\n3 4 "hard"\n$EndPhysicalNames'
_ENTITIES = "$Entities\n0 0 1 2\n1 0 0 0 0 1 1 1 7 0\n1 0 0 0 0.5 1 1 1 3 0\n2 0.5 0 0 1.25 1 1 1 4 0\n$EndEntities"

TEXTS = {
    "lymph3d.mesh": f"# two bricks\n12 3 0 0 0\n{_NUMBERED}\n1 3 hex {_A}\n1 7 quad {_F}\n2 4 hex {_B}\n",
    "ucd.inp": f"12 3 0 0 0\n{_NUMBERED}\n1 3 hex {_A}\n2 4 hex {_B}\n3 7 quad {_F}\n",
    "gmsh1.msh": f"$NOD\n12\n{_NUMBERED}\n$ENDNOD\n$ELM\n3\n1 3 7 1 4 {_F}\n2 5 3 1 8 {_A}\n3 5 4 2 8 {_B}\n$ENDELM\n",
    "gmsh22.msh": f"""$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{_NAMES}\n$Nodes\n12\n{_NUMBERED}\n$EndNodes
$Elements\n3\n1 3 2 7 1 {_F}\n2 5 2 3 1 {_A}\n3 5 2 4 2 {_B}\n$EndElements\n""",
    "gmsh40.msh": f"""$MeshFormat\n4 0 8\n$EndMeshFormat\n{_NAMES}\n{_ENTITIES}
$Nodes\n1 12\n1 3 0 12\n{_NUMBERED}\n$EndNodes
$Elements\n3 3\n1 2 3 1\n1 {_F}\n1 3 5 1\n2 {_A}\n2 3 5 1\n3 {_B}\n$EndElements\n""",
    "gmsh41.msh": f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{_NAMES}\n{_ENTITIES}
$Nodes\n1 12 1 12\n3 1 0 12\n{_nodes("{}")}\n{_PLAIN}\n$EndNodes
$Elements\n3 3 1 3\n2 1 3 1\n1 {_F}\n3 1 5 1\n2 {_A}\n3 2 5 1\n3 {_B}\n$EndElements\n""",
    "medit.mesh": f"""MeshVersionFormatted 2\nDimension\n3\n# two bricks\nVertices\n12\n{_nodes("{1} {2} {3} 0")}
Corners 1\n1\nQuadrilaterals\n1\n{_F} 7\nHexahedra\n2\n{_A} 3\n{_B} 4\nEnd\n""",
    "mfem.mesh": f"""MFEM mesh v1.3\n# two bricks\ndimension\n3\nelements\n2\n3 5 {_A0}\n4 5 {_B0}
attribute_sets\n2\n"soft" 1 3\n"hard" 1 4\nboundary\n1\n7 3 {_F0}\nbdr_attribute_sets\n1\n"inlet" 1 7
vertices\n12\n3\n{_PLAIN}\nmfem_mesh_end\n""",
    "abaqus.inp": f"""*Heading\n** two bricks\n*Node\n{_nodes("{}, {}, {}, {}")}
*Element, type=C3D8R, elset=soft\n1, {_row(BRICKS[0] + 1, ", ")}\n*Element, type=C3D8\n2, {_row(BRICKS[1] + 1, ", ")}
*Elset, elset=hard, generate\n2, 2, 1\n*Surface, name=inlet\n1, S6\n""",
    "legacy.vtk": f"""# vtk DataFile Version 3.0\nbricks\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 12 float\n{_PLAIN}
CELLS 3 23\n8 {_A0}\n4 {_F0}\n8 {_B0}\nCELL_TYPES 3\n12\n9\n12
CELL_DATA 3\nSCALARS zone int 1\nLOOKUP_TABLE default\n3\n7\n4\n""",
    "grid.vtu": f"""<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1">\n<UnstructuredGrid>
<Piece NumberOfPoints="12" NumberOfCells="3">
<Points><DataArray type="Float64" NumberOfComponents="3" format="ascii">\n{_PLAIN}\n</DataArray></Points>\n<Cells>
<DataArray type="Int32" Name="connectivity" format="ascii">{_A0} {_B0} {_F0}</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">8 16 20</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">12 12 9</DataArray>\n</Cells>
<CellData><DataArray type="Int32" Name="zone" format="ascii">3 4 7</DataArray></CellData>
</Piece>\n</UnstructuredGrid>\n</VTKFile>\n""",
    "fenics.xdmf": f"""<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">\n<Domain>\n<Grid Name="mesh" GridType="Uniform">
<Topology TopologyType="Hexahedron"><DataItem Dimensions="2 8" NumberType="Int">{_A0} {_B0}</DataItem></Topology>
<Geometry GeometryType="XYZ"><DataItem Dimensions="12 3" Format="XML">\n{_PLAIN}\n</DataItem></Geometry>\n</Grid>
<Grid Name="cells"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="Hexahedron"><DataItem Dimensions="2 8" NumberType="Int">{_B0} {_A0}</DataItem></Topology>
<Attribute Name="cells" Center="Cell"><DataItem Dimensions="2 1">4 3</DataItem></Attribute>\n</Grid>
<Grid Name="facets"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="Quadrilateral"><DataItem Dimensions="1 4" NumberType="Int">{_F0}</DataItem></Topology>
<Attribute Name="facets" Center="Cell"><DataItem Dimensions="1 1">7</DataItem></Attribute>\n</Grid>
</Domain>\n</Xdmf>\n""",
}


def tags_in(name):
    """What a sample calls its two materials and its face."""
    return ("soft", "hard", "inlet") if name.startswith("abaqus") else (3, 4, 7)


def gmsh_binary(order):
    def packed(layout, *values):
        return struct.pack(order + layout, *values)

    nodes = b"".join(packed("i3d", k, *point) for k, point in enumerate(POINTS, 1))
    records = packed("10i", 3, 1, 2, 1, 7, 1, *INLET + 1) + packed("3i", 5, 2, 2)
    records += b"".join(packed("11i", k + 2, k + 3, k + 1, *BRICKS[k] + 1) for k in range(2))
    parts = (packed("i", 1), _NAMES.encode(), nodes, records)
    return (
        b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n%b\n$Nodes\n12\n%b\n$EndNodes\n$Elements\n3\n%b\n$EndElements\n"
        % parts
    )


def write_exodus(path, form="NETCDF3_64BIT_OFFSET", points=POINTS, blocks=None, sides=None, **arrays):
    """`blocks` are (id, name, type, (cell, node) nodes); `sides` are (id, name, cells, sides), counted from 1."""
    import netCDF4

    blocks = blocks or [(3, "soft", "HEX8", BRICKS[:1]), (4, "hard", "HEX8", BRICKS[1:])]
    sides = sides or [(7, "inlet", [1], [4])]
    with netCDF4.Dataset(path, "w", format=form) as file:

        def put(name, values, dtype="i4"):
            values = np.asarray(values, dtype)
            axes = [file.createDimension(f"{name}_{k}", size).name for k, size in enumerate(values.shape)]
            file.createVariable(name, dtype, axes)[:] = values
            return file[name]

        for axis, values in zip("xyz", np.transpose(points)):
            put(f"coord{axis}", values, "f8")
        for prefix, sets in (("eb", blocks), ("ss", sides)):
            put(f"{prefix}_prop1", [entry[0] for entry in sets])
            put(f"{prefix}_names", np.array([entry[1] for entry in sets], "S33")[:, None].view("S1"), "S1")
        for k, (_, _, kind, nodes) in enumerate(blocks, 1):
            put(f"connect{k}", np.add(nodes, 1)).elem_type = kind
        for k, (_, _, cells, numbers) in enumerate(sides, 1):
            put(f"elem_ss{k}", cells)
            put(f"side_ss{k}", numbers)
        for name, values in arrays.items():
            put(name, values, np.asarray(values).dtype.str[1:].replace("i8", "i4"))


def write_hdf_xdmf(path):
    """The bricks, with their data in an .h5 file beside it."""
    import h5py

    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file["points"], file["cells"] = POINTS, BRICKS
    item = f'<DataItem Format="HDF">{path.stem}.h5:/{{}}</DataItem>'.format
    path.write_text(
        f'<Xdmf><Domain><Grid>\n<Topology Type="Hexahedron">{item("cells")}</Topology>\n'
        f"<Geometry>{item('points')}</Geometry>\n</Grid></Domain></Xdmf>\n"
    )


def write_lymph(path, compressed=True):
    """A square of material 1 beside a triangle of material 2; the edge x = 0 has the tag 5."""
    from scipy.io import savemat

    polygons = np.empty((1, 2), object)
    polygons[0] = np.array([[1, 2, 3, 4]], np.uint8), np.array([[2, 5, 3]], np.int16)
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0.5)]
    region = {"coord": points, "connectivity": polygons, "id": [[1], [2]], "connectivity_bc": [[4, 1]], "bc_tag": [5]}
    savemat(path, {"region": region}, do_compression=compressed)


def _piece(nodes, zone):
    return f"""<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="8" NumberOfCells="1">
<Points><DataArray type="Float64" NumberOfComponents="3">{_row(POINTS[nodes])}</DataArray></Points>\n<Cells>
<DataArray type="Int32" Name="connectivity">0 1 2 3 4 5 6 7</DataArray>
<DataArray type="Int32" Name="offsets">8</DataArray><DataArray type="UInt8" Name="types">12</DataArray>\n</Cells>
<CellData><DataArray type="Int32" Name="zone">{zone}</DataArray></CellData>\n</Piece></UnstructuredGrid></VTKFile>"""


def _medit_binary():
    nodes = b"".join(struct.pack("<3di", *point, 0) for point in POINTS)
    bricks = np.column_stack([BRICKS + 1, [3, 4]]).astype("<i4").tobytes()
    data = struct.pack("<2i", 1, 2)
    for code, count, body in ((3, 3, b""), (4, 12, nodes), (10, 2, bricks)):
        data += struct.pack("<3i", code, len(data) + 12 + len(body), count) + body
    return data + struct.pack("<2i", 54, 0)


_VARIANTS = [
    {"binary.msh": gmsh_binary("<")},
    {"binary.meshb": _medit_binary()},
    {
        "tree.mesh": "MFEM NC mesh v1.0\ndimension\n2\nelements\n4\n0 1 3 0 0 1 4 3\n-1 2 3 2 2 3\n0 2 3 0 1 2 7 6\n"
        "0 3 3 0 6 7 5 4\nboundary\n1\n9 1 2 7\nvertex_parents\n2\n6 1 4\n7 2 5\n"
        "coordinates\n6\n2\n0 0\n1 0\n3 0\n0 1\n1 1\n3 1\nmfem_mesh_end\n"
    },
    {
        "curved.mesh": "MFEM mesh v1.0\ndimension\n2\nelements\n1\n1 2 0 1 2\nboundary\n0\nvertices\n3\nnodes\n"
        "FiniteElementSpace\nFiniteElementCollection: H1_2D_P2\nVDim: 2\nOrdering: 0\n0 2 0 1 1.2 0\n0 0 1 0 0.7 0.5\n"
    },
    {
        "assembly.inp": "*Heading\n*Part, name=P\n*Node, input=nodes.inp\n*Element, type=CPS3, elset=E\n1, 10, 20,\n"
        "30\n*Solid Section, elset=E, material=Steel\n*Surface, name=Wall\nE, S1\n*End Part\n*Assembly, name=A\n"
        "*Instance, name=P-1, part=P\n*End Instance\n*Instance, name=P-2, part=P\n5., 0., 0.\n"
        "5., 0., 0., 5., 0., 1., 90.\n*End Instance\n*Nset, nset=Fixed, instance=P-2, generate\n10, 20, 10\n"
        "*Elset, elset=Both\nP-1.E, P-2.1\n*Surface, name=Tip, type=NODE\nFixed, 1.\n*End Assembly\n",
        "nodes.inp": "10, 0., 0.\n20, 2., 0.\n30, 0., 1.\n",
    },
    {
        "metadata.vtk": "# vtk DataFile Version 5.1\nsquare\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n"
        "0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\nCONNECTIVITY vtktypeint64\n0 1 2 0 2 3\n"
        "CELL_TYPES 2\n5\n5\n\nCELL_DATA 2\nFIELD FieldData 2\nfibres 3 2 double\n1 0 0 1 0 0\n"
        "METADATA\nCOMPONENT_NAMES\nalong\n\nup\n\nvtkGhostType 1 2 unsigned_char\n0 0\n"
    },
    {
        "structured.vtk": "# vtk DataFile Version 3.0\ngrid\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\n"
        "ORIGIN 0 0 0\nSPACING 1 2 1\nCELL_DATA 2\nSCALARS material int\nLOOKUP_TABLE default\n3 4\n"
    },
    {
        "pieces.pvtu": '<VTKFile type="PUnstructuredGrid">\n<PUnstructuredGrid>\n<Piece Source="a.vtu"/>\n'
        '<Piece Source="b.vtu"/>\n</PUnstructuredGrid>\n</VTKFile>\n',
        "a.vtu": _piece(BRICKS[0], 3),
        "b.vtu": _piece(BRICKS[1], 4),
    },
    {
        "raw.xdmf": f"""<Xdmf Version="3.0">\n<Domain>\n<Grid Name="mesh">
<Topology TopologyType="Mixed"><DataItem Dimensions="23" NumberType="Int">9 {_A0} 5 {_F0} 9 {_B0}</DataItem></Topology>
<Geometry GeometryType="XYZ">
<DataItem Dimensions="12 3" Format="Binary" Precision="8" Endian="Little" Seek="0">points.bin</DataItem>\n</Geometry>
<Attribute Name="zone" Center="Cell"><DataItem Dimensions="3" NumberType="Int">3 7 4</DataItem></Attribute>
</Grid>\n</Domain>\n</Xdmf>\n""",
        "points.bin": POINTS.astype("<f8").tobytes(),
    },
    {
        "solid.node": "4 3 0 0\n1 0 0 0\n2 3 0 0\n3 0 2 0\n4 0 0 1\n",
        "solid.ele": "1 4 1\n1 1 2 3 4 2\n",
        "solid.face": "2 1\n1 1 2 3 5\n2 1 2 4 0\n",
    },
    {
        "plane.node": "4 2 1 1\n0 0 0 0.5 1\n1 1 0 0.5 1\n2 1 1 0.5 2\n3 0 1 0.5 0\n",
        "plane.ele": "2 3 0\n0 0 1 2\n1 0 2 3\n",
        "plane.poly": "0 2 0 1\n2 1\n0 0 1 5\n1 1 2 6\n0\n",
    },
]
VARIANTS = {
    next(iter(files)): {name: data.encode() if isinstance(data, str) else data for name, data in files.items()}
    for files in _VARIANTS
}
"""Other meshes, for the rarer parts of the formats: the file to open → each file's name → its content."""
