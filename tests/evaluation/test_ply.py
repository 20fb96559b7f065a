import numpy as np
import pytest
import trimesh

from codevio_jax.errors import InputError
from codevio_jax.evaluation.ply import parse_points, parse_triangles

POINTS = np.array([[1.5, -2, 3], [4, 5e-3, 6]], np.float32)
ASCII = """ply
format ascii 1.0
comment café
element camera 1
property float focal
element vertex 3
property float intensity
property float x
property float y
property float z
property uchar diffuse_red
element face 1
property list uchar int vertex_indices
end_header
500
0.1 1.5 -2 3 255
0.2 nan nan nan 0
0.3 4 5e-3 6 255
3 0 1 2
"""


def binary(name, order):
    header = f"ply\nformat binary_{name}_endian 1.0\nelement camera 1\nproperty short id\nelement vertex 2\n"
    header += "property uchar grey\nproperty double z\nproperty float32 y\nproperty float x\nend_header\n"
    rows = np.array([(10, z, y, x) for x, y, z in POINTS], f"u1,{order}f8,{order}f4,{order}f4")
    return header.encode() + b"\n\n" + rows.tobytes()


@pytest.mark.parametrize(
    "content",
    [
        ASCII.encode(),
        ASCII.encode("utf-8-sig"),
        ASCII.encode("utf-16"),
        ASCII.encode("latin-1"),
        ASCII.replace("\n", " \r\n").encode(),
        ASCII.replace("\n", "\r").encode(),
        ASCII.replace(" ", "\t").encode(),
        binary("little", "<"),
        binary("big", ">"),
    ],
    ids=range(9),
)
def test_every_form_gives_the_same_points(content):
    np.testing.assert_array_equal(parse_points(content, "cloud.ply"), POINTS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no PLY header"),
        (binary("little", "<")[:-1], "ends before the 2 points"),
        (binary("middle", "<"), "its format"),
        (ASCII.replace("vertex 3", f"vertex {10**14}").encode(), "ends before"),
        (ASCII.replace("float z", "float w").encode(), "no vertices with x, y and z"),
        (ASCII.replace("-2", "two").encode(), "two"),
    ],
    ids=range(6),
)
def test_a_broken_file_is_named_with_the_cause(content, cause):
    with pytest.raises(InputError, match=rf"cloud\.ply.*{cause}"):
        parse_points(content, "cloud.ply")


@pytest.mark.parametrize("encoding", ["ascii", "binary"])
def test_a_mesh_that_another_library_saved_gives_its_triangles(encoding):
    box = trimesh.creation.box((1, 2, 3))
    box.visual.face_colors = (10, 20, 30, 255)
    content = box.export(file_type="ply", encoding=encoding)
    np.testing.assert_allclose(parse_triangles(content, "mesh.ply"), box.triangles)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (binary("little", "<"), "no faces"),
        (ASCII.replace("3 0 1 2", "4 0 1 2 0").encode(), "not all its faces are triangles"),
        (ASCII.replace("3 0 1 2", "3 0 1 3").encode(), "a vertex that is not there"),
        (ASCII.replace("face 1", "face 2").encode(), "ends before the 2 faces"),
    ],
    ids=range(4),
)
def test_a_broken_mesh_is_named_with_the_cause(content, cause):
    with pytest.raises(InputError, match=rf"mesh\.ply.*{cause}"):
        parse_triangles(content, "mesh.ply")
