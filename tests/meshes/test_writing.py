from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from romocp.errors import InputError
from romocp.meshes.reading import read_mesh
from romocp.meshes.writing import write_fields, write_series
from tests.meshes.measures import SHAPES, box


@pytest.mark.parametrize(("dimension", "simplices"), SHAPES)
def test_fields_come_back(tmp_path, capfd, dimension, simplices):
    mesh, path, name = box(dimension, simplices), tmp_path / "new" / "fields.vtu", 'κ <"&>'
    control = np.linspace(0, 1, len(mesh.cells))
    write_fields(path, mesh, {"velocity": mesh.points}, {name: control}, points=2 * mesh.points)
    assert capfd.readouterr() == ("", "")
    written = meshio.read(path)
    assert written.point_data["velocity"].shape == (len(mesh.points), 3)
    assert (2 * written.point_data["velocity"] == written.points).all()
    assert (written.cell_data[name][0] == control).all()
    assert (read_mesh(path).cells == mesh.cells).all()


def test_a_series_is_replaced_whole_or_not_at_all(tmp_path):
    mesh, path = box(2, True), tmp_path / "a&b.pvd"

    def frames(scale, fail=False):
        yield {"state": scale * mesh.points[:, 0]}, {}
        if fail:
            raise KeyboardInterrupt
        yield {"state": 2 * scale * mesh.points[:, 0]}, {}

    write_series(path, mesh, np.array([0.5, 1]), frames(1))
    with pytest.raises(KeyboardInterrupt):
        write_series(path, mesh, [7, 8], frames(9, fail=True))
    entries = ElementTree.parse(path).findall(".//DataSet")
    assert [entry.get("timestep") for entry in entries] == ["0.5", "1.0"]
    assert [meshio.read(tmp_path / entry.get("file")).point_data["state"].max() for entry in entries] == [
        3,
        6,
    ]
    assert len(list(tmp_path.iterdir())) == 3


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.vtu"):
        write_fields(tmp_path / "fields.vtk", box(2, True), {}, {})
