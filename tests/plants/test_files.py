import pickle
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

from dphi_mpi.plants.continuous import discretised
from dphi_mpi.plants.files import read_plant
from dphi_mpi.problem.checks import checked_dynamics
from dphi_mpi.problem.settings import Limits
from dphi_mpi.problem.status import InputError

A = np.array([[-1.0, 2, 0], [0, -3, 1], [0, 0, -2]])
B = np.array([[0.0, 1], [0, 0], [1, 0]])
C = np.array([[1.0, 0, 4]])
PLANT = {"A": A, "B": B, "C": C}


def save_hdf5(path, arrays):
    """The layout of MATLAB's `save -v7.3`."""

    def put(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field in value:
                put(item, field, value[field])
        elif sp.issparse(value):
            item, value = group.create_group(name), sp.csc_array(value)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                item["data"], item["ir"] = value.data, value.indices.astype(np.uint64)
        elif np.iscomplexobj(value):
            parts = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
            item = group.create_dataset(name, data=parts)
        else:
            item = group.create_dataset(name, data=np.atleast_2d(value).T)
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_parts(path, arrays, layout, keys):
    matrices = {name: sp.coo_array(value).asformat(layout) for name, value in arrays.items()}
    np.savez(path, **{f"{n}_{key}": getattr(m, key) for n, m in matrices.items() for key in keys})


def in_folder(suffix, save):
    def save_all(path, arrays):
        path.mkdir()
        for name, value in arrays.items():
            save(path / (name + suffix), value)

    return save_all


def as_sparse(arrays):
    return {name: sp.csc_array(value) for name, value in arrays.items()}


DENSE = {
    "dense.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v4.mat": lambda path, arrays: scipy.io.savemat(path, arrays, format="4"),
    "v5.mat": scipy.io.savemat,
    "struct.mat": lambda path, arrays: scipy.io.savemat(path, {"sys": arrays}, do_compression=True),
    "v73.mat": save_hdf5,
    "struct73.mat": lambda path, arrays: save_hdf5(path, {"sys": arrays}),
    "csv": in_folder(".CSV", lambda path, value: np.savetxt(path, value, delimiter=",")),
    "npy": in_folder(".npy", np.save),
    "mtx": in_folder(".mtx", scipy.io.mmwrite),
}
SPARSE = {
    "csr.npz": lambda path, x: save_parts(path, x, "csr", ["data", "indices", "indptr", "shape"]),
    "coo.npz": lambda path, x: save_parts(path, x, "coo", ["data", "row", "col", "shape"]),
    "sparse.mat": lambda path, arrays: scipy.io.savemat(path, as_sparse(arrays)),
    "sparse73.mat": lambda path, arrays: save_hdf5(path, as_sparse(arrays)),
    "sparse mtx": in_folder(".mtx", lambda path, x: scipy.io.mmwrite(path, sp.coo_array(x))),
    "csc": in_folder(".npz", lambda path, value: sp.save_npz(path, sp.csc_array(value))),
    "coo": in_folder(".npz", lambda path, value: sp.save_npz(path, sp.coo_array(value))),
    "dia": in_folder(".npz", lambda path, value: sp.save_npz(path, sp.dia_array(value))),
}
FORMATS = DENSE | SPARSE


@pytest.fixture
def saved(tmp_path):
    def save(name="dense.npz", **arrays):
        FORMATS[name](tmp_path / name, arrays)
        return tmp_path / name

    return save


def matrices(plant):
    return [matrix.toarray().tolist() for matrix in (plant.a, plant.b, plant.c)]


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("dtype", [np.float64, np.int16])
def test_every_format_gives_the_same_plant(saved, name, dtype):
    plant = read_plant(saved(name, **{key: value.astype(dtype) for key, value in PLANT.items()}))
    assert matrices(plant) == [A.tolist(), B.tolist(), C.tolist()]
    assert plant.a.dtype == np.float64


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_stays_sparse_through_descriptor_and_discretisation(saved, name):
    size = 5_000
    chain = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    path = saved(name, A=chain, B=sp.eye_array(size), E=2 * sp.eye_array(size))
    tracemalloc.start()
    plant = read_plant(path, time_step=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(plant.a - (sp.eye_array(size) + 0.05 * chain)).max() < 1e-15
    assert peak < size**2  # an eighth of one dense matrix


@pytest.mark.parametrize("name", ["dense.npz", "v5.mat", "v73.mat", "sparse73.mat", "csv", "mtx"])
@pytest.mark.parametrize(("entry", "cause"), [(np.nan, "NaN in row 2, column 1"), (1j, "complex")])
def test_entries_must_be_real(saved, name, entry, cause):
    if name == "sparse73.mat" and entry == 1j:
        entry, cause = np.inf, "too large"
    a = A + np.where(np.arange(9).reshape(3, 3) == 3, entry, 0)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_plant(saved(name, A=a, B=B))


@pytest.mark.parametrize("name", FORMATS)
def test_truncated_files_are_refused(saved, name):
    path = saved(name, A=A, B=B)
    file = max(path.iterdir()) if path.is_dir() else path
    whole = file.read_bytes()
    for share in (0, 0.1, 0.4, 0.8):
        file.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match=name):
            read_plant(path)


class Trap:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.mkdir, ()


def test_pickles_are_never_loaded(saved, tmp_path):
    trap = Trap(tmp_path / "sprung")
    path = saved(A=np.array(trap), B=B)
    with pytest.raises(InputError, match=r"A is a pickled object.*A_indptr"):
        read_plant(path)
    assert read_plant(saved(A=A, B=B, unrelated=np.array(trap))).a.nnz == 5
    path.write_bytes(pickle.dumps(trap))
    with pytest.raises(InputError, match="another format"):
        read_plant(path)
    assert not trap.path.exists()


def test_indices_out_of_range_are_refused(saved):
    path = saved(A_data=[1.0], A_indices=[7], A_indptr=[0, 1, 1, 1], A_shape=[3, 3], B=B)
    with pytest.raises(InputError, match="damaged"):
        read_plant(path)


@pytest.mark.parametrize("name", ["packed.npz", "v5.mat", "v73.mat", "csv", "npy", "mtx"])
def test_arrays_past_the_limit_are_not_unpacked(saved, name):
    with pytest.raises(InputError, match=r"limits\.array_gb"):
        read_plant(saved(name, A=np.ones((50, 50)), B=B), limits=Limits(array_gb=1e-5))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("coordinate real general\n9000000000 9000000000 1\n1 1 1", "limits.array_gb"),
        ("coordinate real general\n% note\n1 1 1\n1 1 0,5", "line 4: .* not a comma"),
        ("coordinate real general\n1 1 1\n1 1 1.5x", "is not one real coordinate entry"),
        ("coordinate integer general\n1 1 1\n1 1 1.5", "is not one integer"),
        ("array real general\n2 1\n1 2\n3", "line 3: '1 2' is not one real array entry"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1", "list one triangle"),
    ],
)
def test_matrix_market_refusals(tmp_path, text, cause):
    (tmp_path / "A.mtx").write_text("%%MatrixMarket matrix " + text)
    with pytest.raises(InputError, match=f"A.mtx: .*{cause}"):
        read_plant(tmp_path)


def test_matrix_market_from_fortran_on_windows(tmp_path):
    start = "%%MatrixMarket matrix coordinate "
    text = start + "real symmetric\r\n% Café\r\n\r\n 2 2 2\r\n 1 1 +1.5D+02\r\n 2 1 -.5d-1\r\n"
    (tmp_path / "A.mtx").write_bytes(text.encode("utf-16"))
    (tmp_path / "B.mtx").write_text(start + "pattern general\n2 1 1\n2 1")
    assert matrices(read_plant(tmp_path))[:2] == [[[150, -0.05], [-0.05, 0]], [[0], [1]]]


@pytest.mark.parametrize(("place", "byte"), [(176, 200), (176, 14), (145, 8), (144, 5)])
def test_a_wrong_code_in_a_mat_file_is_refused(saved, place, byte):
    """The type of A's numbers, its complex flag and its class."""
    path = saved("v5.mat", **PLANT)
    whole = bytearray(path.read_bytes())
    whole[place] = byte
    path.write_bytes(whole)
    with pytest.raises(InputError, match="damaged"):
        read_plant(path)


def test_other_names(saved):
    path = saved("v5.mat", Ad=A, Bd=B, C=C, bus=[5, 5, 2])
    with pytest.raises(InputError, match="there is no A; it holds Ad, Bd, C, bus"):
        read_plant(path)
    with pytest.raises(InputError, match="there is no Bdd; did you mean Bd"):
        read_plant(path, names={"A": "Ad", "B": "Bdd"})
    plant = read_plant(path, names={"A": "Ad", "B": "Bd", "C": "unused", "state_node": "bus"})
    assert matrices(plant) == [A.tolist(), B.tolist(), np.eye(3).tolist()]
    assert plant.labels[plant.state_node].tolist() == [5, 5, 2]


def test_letter_case_and_struct_follow_a(saved):
    assert read_plant(saved(a=A, b=B, c=C)).c.shape == (1, 3)
    assert read_plant(saved(A=A, B=B, c=0.3, e=2.7)).c.shape == (3, 3)
    path = saved("v5.mat", one=PLANT, two={"A": 2 * A, "B": 2 * B})
    with pytest.raises(InputError, match=r"A may be any of one\.A, two\.A"):
        read_plant(path)
    assert (read_plant(path, names={"A": "two.A"}).b == 2 * B).all()


def test_a_matlab_object_is_passed_over(saved):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    handle = [0xDD000000, 2, 1, 1, 1, 1]
    array = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    array += element(6, struct.pack("<6I", *handle))
    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    model = element(14, flags(17) + names + element(14, array))
    path = saved("v5.mat", **PLANT)
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + model + whole[128:])
    assert matrices(read_plant(path)) == [A.tolist(), B.tolist(), C.tolist()]
    path.write_bytes(whole[:128] + model)
    with pytest.raises(InputError, match="ssdata"):
        read_plant(path)


def test_feedthrough_is_refused_only_where_y_is_used(saved):
    path = saved(**PLANT, D=[[0, 1]])
    with pytest.raises(InputError, match="D is not zero"):
        read_plant(path)
    assert read_plant(path, measured=False).a.nnz == read_plant(path, names={"D": "unused"}).a.nnz


@pytest.mark.parametrize("e", [np.diag([2, 4, 8]), np.array([2, 4, 8])])
def test_diagonal_descriptor(saved, e):
    plant, inverse = read_plant(saved("v5.mat", **PLANT, E=e)), np.diag([0.5, 0.25, 0.125])
    assert matrices(plant) == [(inverse @ A).tolist(), (inverse @ B).tolist(), C.tolist()]


def test_empty_descriptor_is_the_identity(saved):
    assert (read_plant(saved("v5.mat", **PLANT, E=np.zeros((0, 0)))).a == A).all()


@pytest.mark.parametrize(
    ("e", "cause"), [(A, "off its diagonal"), (np.diag([1, 0, 1]), "zero in row 2"), (B, "3×2")]
)
def test_other_descriptors_are_refused(saved, e, cause):
    with pytest.raises(InputError, match=cause):
        read_plant(saved(**PLANT, E=e))


@pytest.mark.parametrize(("step", "large"), [(0.01, False), (0.3, True)])
def test_discretisation_reports_its_error(step, large):
    plant = discretised(checked_dynamics(A, B), step)
    assert matrices(plant)[:2] == [(np.eye(3) + step * A).tolist(), (step * B).tolist()]
    hold = scipy.linalg.expm(step * np.block([[A, B], [np.zeros((2, 5))]]))[:3]
    in_a, in_b = (
        np.linalg.norm(exact - ours, 1) / np.linalg.norm(ours.toarray(), 1)
        for exact, ours in ((hold[:, :3], plant.a), (hold[:, 3:], plant.b))
    )
    (note,) = plant.notes
    reported = [float(note.split(f" in {name}")[0].split()[-1]) for name in "AB"]
    assert reported == pytest.approx([in_a, in_b], rel=0.25)
    assert ("reduce time_step" in note) == large


def test_step_far_past_the_fastest_mode_is_refused():
    with pytest.raises(InputError, match="use 1e-07 or less"):
        discretised(checked_dynamics(-1e6, 1), 0.1)
