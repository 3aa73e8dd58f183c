"""Neper, VTK, XDMF and the smaller formats, mostly as Gmsh, VTK and meshio write them."""

import numpy as np
import pytest
from gsav_fem import read_mesh
from mesh_tools import (
    BOX,
    BRICKS,
    HALVES,
    OVERLAPPING,
    SAMPLES,
    SQUARE,
    TWO_SQUARES,
    cell_count,
    check_straight,
    from_gmsh,
    gmsh_session,
    needs_gmsh_5,
    refused,
    save,
    size,
    sizes,
    write,
)
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersSources import vtkCellTypeSource, vtkPlaneSource

TAGGED_BOX = "Physical Volume(1) = {1}; Physical Surface(2) = {1};\n"


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("two_element_sections41.msh", 2, 1),
        ("some_without_tags.msh", 2, 1),
        ("sparse_numbers.msh", 2, 1),
        ("base_offset.xdmf", 2, 1),
        ("tri_6.xdmf", 1, 0.5),
        ("lagrange_hex27_vtk8_order.vtu", 1, 1),
        ("vtk_title_ascii.vtu", 1, 1),
        ("two_pieces.vtu", 2, 2),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")  # such as one on unmerged nodes
def test_samples(name, cells, expected):
    data = read_mesh(SAMPLES / name)
    assert (cell_count(data), size(data)) == (cells, pytest.approx(expected))
    check_straight(data)


def test_nepers_walls_and_groups(folder):
    text = """$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Domain\ncube\n$EndDomain
$Nodes\n5\n1 0 0 0\n2 1 0 0\n3 0 2 0\n4 0 0 3\n5 0 0 -1\n$EndNodes
$Elements\n2\n1 4 3 1 1 0 1 2 3 4\n2 4 3 2 2 0 1 3 2 5\n$EndElements
$NSets\n3\nx0\n4\n1\n3\n4\n5\ny0\n4\n1\n2\n4\n5\nx0y0\n3\n1\n4\n5\n$EndNSets
$Fasets\n1\nx0\n2\n1 1 3 4\n2 1 5 3\n$EndFasets
$PhysicalNames\n3\n2 13 x0\n3 1 poly1\n3 2 poly2\n$EndPhysicalNames
$Groups\nelset\n2\n1 2\n2 1\n$EndGroups
"""
    data = read_mesh(write(folder / "a.msh4", text))
    found, third = sizes(data), round(1 / 3, 9)
    assert [found.pop(name) for name in ("x0", "y0", "x0y0")] == [(2, 4), (2, 2), (1, 4)]
    assert found == {"poly1": (3, 1), "poly2": (3, third), "group1": (3, third), "group2": (3, 1)}
    assert data.physical_groups["x0"] == (2, 13)


def test_names_in_gmshs_oldest_format(folder):
    text = (SAMPLES / "some_without_tags.msh").read_text().replace("2.2", "2")
    text += '$PhysicalNames\n1\n7 "upper half"\n$EndPhysicalNames\n'
    assert sizes(read_mesh(write(folder / "a.msh", text))) == {"upper half": (2, 0.5)}


def test_tags_that_are_not_marked_as_integers(folder):
    path = save(folder / "a.vtu", SQUARE, HALVES, cell_data={"MaterialIDs": [[3.0, 4.0]]})
    assert sorted(read_mesh(path).cell_tags.values) == [3, 4]
    item = '<Attribute Name="f" Center="Cell"><DataItem Dimensions="2">3 4</DataItem></Attribute>'
    text = (SAMPLES / "base_offset.xdmf").read_text().replace("</Grid>", item + "</Grid>")
    assert sorted(read_mesh(write(folder / "a.xdmf", text)).cell_tags.values) == [3, 4]
    assert read_mesh(write(folder / "a.xdmf", text.replace(">3 4<", ">3 4.5<"))).cell_tags is None


def test_one_partition_is_not_the_mesh(folder):
    from_gmsh(
        folder / "a.msh", TWO_SQUARES + OVERLAPPING, NbPartitions=2, PartitionSplitMeshFiles=1
    )
    refused(folder / "a_1.msh", "one of 2 partitions")


@needs_gmsh_5
@pytest.mark.parametrize(("version", "binary"), [(4.1, 0), (4.1, 1), (4.2, 0), (4.2, 1)])
@pytest.mark.parametrize("shared", ["nothing", "ghosts", "overlaps"])
def test_cells_of_neighbours_do_not_make_a_piece_whole(folder, shared, version, binary):
    embedded = "Point(99) = {0.3, 0.4, 0}; Point{99} In Surface{1};\n"
    source = write(folder / "a.geo", TWO_SQUARES + OVERLAPPING + embedded)
    options = {"MshFileVersion": version, "Binary": binary}
    with gmsh_session() as gmsh:
        gmsh.open(str(source))
        for name, value in (options | {"PartitionCreateGhostCells": shared == "ghosts"}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.partition(3)
        if shared == "overlaps":
            gmsh.model.mesh.createOverlaps()
        gmsh.write(str(folder / "a.msh"))
        gmsh.model.mesh.writePartitions(str(folder / "two.msh"), [1, 2])
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(folder / "a.msh"))
    data = read_mesh(folder / "a.msh")
    assert (size(data), sizes(data)["substrate"]) == (pytest.approx(2), (1, 2))
    refused(folder / "a_1.msh", "one of 3 partitions")
    refused(folder / "two.msh", "2 of 3 partitions")


@needs_gmsh_5
def test_polygons_are_not_left_out(folder):
    corners = [(0, 0, 0), (1, 0, 0), (1.5, 0.5, 0), (1, 1, 0), (0, 1, 0), (-1, 0.5, 0)]
    with gmsh_session() as gmsh:
        surface = gmsh.model.addDiscreteEntity(2)
        gmsh.model.mesh.addNodes(2, surface, range(1, 7), np.ravel(corners))
        gmsh.model.mesh.addElementsByType(surface, 2, [1], [1, 5, 6])
        gmsh.model.mesh.addPolygons(surface, [2], [1, 2, 3, 4, 5], [5])
        gmsh.write(str(folder / "a.msh"))
    refused(folder / "a.msh", "polygon or polyhedron")


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "mesh", "xdmf", "msh"])
def test_negative_tags_survive(folder, suffix):
    name = "gmsh:physical" if suffix == "msh" else "id"
    options = {"xdmf": {"data_format": "XML"}, "msh": {"file_format": "gmsh22"}}.get(suffix, {})
    path = folder / f"a.{suffix}"
    if suffix == "xdmf":  # meshio's writer would import h5py
        text = (SAMPLES / "base_offset.xdmf").read_text()
        item = '<DataItem Dimensions="2" NumberType="Int">-1 1</DataItem>'
        write(path, text.replace("</Grid>", f'<Attribute Center="Cell">{item}</Attribute></Grid>'))
    else:
        save(path, SQUARE, HALVES, cell_data={name: [[-1, 1]]}, **options)
    with pytest.warns(UserWarning, match="-1 are negative"):
        assert sorted(read_mesh(path).cell_tags.values) == [-1, 1]


@pytest.mark.ranks(1, 3)
def test_sets_of_tags_stay_apart_or_one_is_chosen():
    path = SAMPLES / "two_cell_tag_sets.xdmf"
    with pytest.warns(UserWarning, match="material, grain use the same numbers"):
        data = read_mesh(path)
    assert sizes(data) == {
        f"{name}:{k}": (2, 0.5) for name in ("material", "grain") for k in (1, 2)
    }
    for name, axis in [("material", 0), ("grain", 1)]:
        data = read_mesh(path, tags=name)
        x = data.mesh.geometry.x[data.mesh.geometry.dofmaps[0]].mean(axis=1)
        assert (data.cell_tags.values == 1 + (x[:, axis] > 0.5)).all()

    path = SAMPLES / "two_int_arrays.vtu"
    with pytest.warns(UserWarning, match="FeatureIds, Phases.*tags="):
        assert read_mesh(path).cell_tags is None
    assert size(read_mesh(path, tags="FeatureIds"), 2, 3) == pytest.approx(1)
    with pytest.raises(ValueError, match="no array 'phases'.*FeatureIds, Phases"):
        read_mesh(path, tags="phases")
    with pytest.raises(ValueError, match="only VTK and XDMF"):
        read_mesh(SAMPLES / "surface.inp", tags="wall")


def test_xdmf_features(folder):
    text, path = (SAMPLES / "base_offset.xdmf").read_text(), folder / "a.xdmf"
    grid = text[text.index("<Grid") : text.index("</Domain>")]
    refused(write(path, text.replace(grid, grid + grid.replace("3 3<", "4 4<"))), "several meshes")
    refused(write(path, text.replace("</Grid>", '<Set Name="top"/></Grid>')), "<Set>s .top")
    refused(write(path, text.replace("BaseOffset", "Order")), "Order")
    refused(write(path, text.replace('"Triangle"', '"2DCoRectMesh"')), "2DCoRectMesh")
    refused(write(path, text.replace('Format="XML"', 'ItemType="HyperSlab"')), "HyperSlab")
    mixed = text.replace('"Triangle"', '"Mixed"').replace('"2 3"', '"13"')
    mixed = mixed.replace("1 2 3 1 3 4", "4 1 2 3 2 2 1 2 3 3 1 3 4")
    assert size(read_mesh(write(path, mixed))) == pytest.approx(1)
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{grid}{grid}</Grid>'
    assert size(read_mesh(write(path, text.replace(grid, series)))) == pytest.approx(1)


def from_vtk(path, grid, writer, **settings):
    """With tags 4 and 5 in turn, and with text beside them."""
    tags = numpy_to_vtk(4 + np.arange(grid.GetNumberOfCells(), dtype=np.int32) % 2, deep=True)
    tags.SetName("my id")
    grid.GetCellData().AddArray(tags)
    title = vtkStringArray()
    title.SetName("Title")
    title.InsertNextValue("a title " * 20)
    grid.GetFieldData().AddArray(title)
    for name, value in {"InputData": grid, "FileName": str(path), **settings}.items():
        getattr(writer, "Set" + name)(value)
    writer.Write()
    return path


def vtk_block(kind):
    source = vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetCellOrder(2)
    source.SetBlocksDimensions(2, 1, 3)
    source.Update()
    source.GetOutput().GetPoints().GetData().GetRange(-1)  # which adds METADATA
    return source.GetOutput()


@pytest.mark.parametrize(
    "settings",
    [
        {"DataMode": 0},
        {"DataMode": 1, "CompressorType": 0},
        {"DataMode": 1, "HeaderType": 64, "BlockSize": 64},
        {"DataMode": 2, "CompressorType": 3},
        {"DataMode": 2, "EncodeAppendedData": 0, "CompressorType": 0, "ByteOrder": 0},
        {"DataMode": 2, "EncodeAppendedData": 0},
    ],
)
def test_vtu_in_every_encoding(folder, settings):
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
    data = read_mesh(from_vtk(folder / "a.vtu", vtk_block(12), writer, **settings))
    assert (size(data), size(data, 3, 4)) == pytest.approx((6, 3))


@pytest.mark.parametrize("kind", [10, 24, 25, 29, 72])
@pytest.mark.parametrize(("version", "encoding"), [(42, 1), (42, 2), (51, 1), (51, 2)])
def test_legacy_vtk(folder, kind, version, encoding):
    writer, settings = (
        vtkIOLegacy.vtkDataSetWriter(),
        {"FileVersion": version, "FileType": encoding},
    )
    data = read_mesh(from_vtk(folder / "a.vtk", vtk_block(kind), writer, **settings))
    assert (size(data), size(data, 3, 4)) == pytest.approx((6, 3))
    check_straight(data)


def test_vtk_surfaces_grids_and_refusals(folder):
    plane = vtkPlaneSource()
    plane.SetResolution(2, 3)
    plane.Update()
    legacy, xml = vtkIOLegacy.vtkDataSetWriter(), vtkIOXML.vtkXMLDataSetWriter()
    for name, writer in [("a.vtk", legacy), ("a.vtp", xml)]:
        data = read_mesh(from_vtk(folder / name, plane.GetOutput(), writer))
        assert (cell_count(data), size(data, 2, 5)) == (6, pytest.approx(0.5))
    image = vtkImageData()
    image.SetDimensions(3, 2, 4)
    image.SetSpacing(1, 2, 3)
    data = read_mesh(from_vtk(folder / "a.vtk", image, legacy))
    assert (size(data), size(data, 3, 4)) == pytest.approx((36, 18))
    refused(from_vtk(folder / "a.vtu", image, xml), "ImageData")
    refused(from_vtk(folder / "a.vtu", vtk_block(79), xml), "Bezier")
    refused(from_vtk(folder / "a.vtu", vtk_block(12), xml, CompressorType=2), "LZ4")


def test_pieces_in_several_files_join_without_their_ghosts(folder):
    ghosts = {"vtkGhostType": [np.uint8([0, 1])]}
    save(folder / "0.vtu", SQUARE, HALVES, cell_data=ghosts)
    save(folder / "1.vtu", SQUARE[[2, 3, 0, 1]], HALVES, cell_data=ghosts)
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    kind = "PUnstructuredGrid"
    text = f'<VTKFile type="{kind}"><{kind}>{pieces}</{kind}></VTKFile>'
    data = read_mesh(write(folder / "a.pvtu", text))
    assert (cell_count(data), len(data.mesh.geometry.x), size(data)) == (2, 4, pytest.approx(1))


def test_dolfins_markers(folder):
    text = save(folder / "a.xml", SQUARE[:, :2] * [2, 1], HALVES).read_text()
    markers = '<value cell_index="0" local_entity="2" value="7"/>'  # the edge opposite vertex 2
    markers = f'<domains><mesh_value_collection dim="1">{markers}</mesh_value_collection></domains>'
    path = write(folder / "a.xml", text.replace("</mesh>", markers + "</mesh>"))
    assert size(read_mesh(path), 1, 7) == 2
    write(folder / "a_facet_region.xml", "")
    with pytest.warns(UserWarning, match="a_facet_region.xml are not read"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("suffix", "bricks", "options"),
    [
        ("mesh", 0, {"ElementOrder": 2}),
        ("mesh", 1, {}),
        ("bdf", 0, {"ElementOrder": 2}),
        *(
            ("bdf", 1, {"ElementOrder": 2, "SecondOrderIncomplete": 1, "BdfFieldFormat": fields})
            for fields in (0, 1, 2)
        ),
    ],
)
def test_medit_and_nastran_from_gmsh(folder, suffix, bricks, options):
    script = BOX + BRICKS * bricks + TAGGED_BOX
    data = read_mesh(from_gmsh(folder / f"a.{suffix}", script, SaveElementTagType=2, **options))
    assert (size(data, 3, 1), size(data, 2, 2)) == pytest.approx((6, 6), rel=1e-5)
    assert data.mesh.geometry.cmaps[0].degree == options.get("ElementOrder", 1)
    if bricks:  # Nastran's eight columns round the others' nodes
        check_straight(data)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("suffix", ["stl", "ply", "obj", "off", "bdf", "vol", "mesh", "meshb"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_surfaces_from_meshio(folder, suffix, binary):
    points = SQUARE + [[0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 0, 1]]
    options = {"binary": binary} if suffix in ("stl", "ply") else {}
    data = read_mesh(
        save(folder / f"a.{suffix}", points, ("triangle", np.int32(HALVES[1])), **options)
    )
    assert (len(data.mesh.geometry.x), size(data)) == (4, pytest.approx(2**0.5))


def test_nastrans_fields_and_refusals(folder):
    text = """BEGIN BULK
GRID    1               0.      0.      0.
GRID,2,,2.+0,0.
GRID*   3                               20.-1           1.0D0           *A
*A      0.
grid\t4\t\t\t1.
CQUAD4  1       5       1       2       3       4       30.     $ an angle follows the nodes
ENDDATA
"""
    path = folder / "a.nas"
    assert size(read_mesh(write(path, text)), 2, 5) == pytest.approx(2)
    refused(write(path, text.replace("GRID,2,,", "GRID,2,7,")), "coordinate system 7")
    refused(write(path, text.replace("CQUAD4 ", "CQUADX4")), "CQUADX4")
    with pytest.warns(UserWarning, match="SET3 cards"):
        read_mesh(write(path, text.replace("ENDDATA", "SET3,1,ELEM,1\nENDDATA")))


@pytest.mark.parametrize("is_new", [False, True])
def test_a_name_in_netgen_selects_all_its_numbers(folder, is_new):
    edges = [(1, 2, "plates"), (2, 3, "right"), (3, 4, "plates")]
    if is_new:
        rest = "edgesegmentsgi3\n3\n"
        rest += "".join(f"{a} {b} -1 -1 0 1 {k}\n" for k, (a, b, _) in enumerate(edges))
        rest += "edgedescriptors\n3\n" + "".join(f"{a} 1 0 0 0 -1 1 0 {n}\n" for a, _, n in edges)
    else:
        rest = "edgesegmentsgi2\n3\n" + "".join(
            f"{a} 0 {a} {b} -1 -1 1 0 9 0 9 1\n" for a, b, _ in edges
        )
        rest += "bcnames\n3\n" + "".join(f"{a}\t{name}\n" for a, _, name in edges)
    text = (
        "# Netgen\nmesh3d\ndimension\n2\nsurfaceelements\n2\n2 1 0 0 3 1 2 3\n3 2 0 0 3 1 3 4\n"
        f"points\n4\n0 0 0\n2 0 0\n2 1 0\n0 1 0\nmaterials\n2\n1 a\n2 b\n{rest}"
    )
    data = read_mesh(write(folder / "a.vol", text + "endmesh\ncsgsurfaces 0\n"))
    assert sizes(data) == {"a": (2, 1), "b": (2, 1), "plates": (1, 4), "right": (1, 1)}
    refused(write(folder / "a.vol", text + "curvedelements\n1\n"), "curvedelements")


def test_what_other_tools_add_to_surfaces(folder):
    corners = ["0 0 0", "2 0 0", "2 1 0", "0 1 0"]
    text = "".join(f"v {x} 1 0 0\n" for x in corners)
    text += "vt 0 0\ng lower\nf 1/1 2/1 3/1\ng upper\nusemtl gold\nf -4//1 -2//1 -1//1\n"
    expected = {"lower": (2, 1), "upper": (2, 1)}
    assert sizes(read_mesh(write(folder / "a.obj", text))) == expected | {"gold": (2, 1)}
    refused(write(folder / "a.obj", text + "v 1 2 0\nf 1 2 3 5 4\n"), "face 3 is a polygon with 5")

    text = "".join(
        f"solid {name}\nfacet\nouter loop\n"
        + "".join(f"vertex {corners[k]}\n" for k in nodes)
        + "endloop\nendfacet\nendsolid\n"
        for name, nodes in zip(expected, HALVES[1], strict=True)
    )
    assert sizes(read_mesh(write(folder / "a.stl", text))) == expected
    binary = save(folder / "a.stl", SQUARE, HALVES, binary=True).read_bytes()
    assert size(read_mesh(write(folder / "a.stl", b"solid".ljust(80) + binary[80:]))) == 1

    text = (
        "COFF\n# colours\n4 1 0\n"
        + "".join(f"{x} 9 9 9 9\n" for x in corners)
        + "4 0 1 2 3 255 0 0\n"
    )
    assert size(read_mesh(write(folder / "a.off", text))) == pytest.approx(2)

    text = "ply\nformat ascii 1.0\nelement vertex 5\n"
    text += "".join(f"property float {axis}\n" for axis in "xyz")
    text += "element face 2\nproperty list uchar int vertex_index\nproperty uchar red\nend_header\n"
    text += "\n".join([*corners, "1 2 0", "3 3 2 4 9", "4 0 1 2 3 9"])
    with pytest.warns(UserWarning, match="mixed"):
        assert size(read_mesh(write(folder / "a.ply", text))) == pytest.approx(3)
    refused(write(folder / "a.mesh", "MFEM mesh v1.0\n"), "MFEM")
