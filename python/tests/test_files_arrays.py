"""Files of named arrays, compression and standard input."""

import gzip
import io
import json
import struct
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pytest
from safetensors.numpy import save_file

import insitu
from files import IDS, VECTORS, assert_holds, command, contents, read, refusal, written

COMPRESSORS = {"gz": gzip.compress, "zst": lambda data: pa.compress(data, "zstd", asbytes=True)}


@pytest.fixture
def exported(tmp_path):
    def export(name):
        with insitu.build(tmp_path / "source", VECTORS, overwrite=True) as index:
            index.export(tmp_path / name)
        return (tmp_path / name).read_bytes()

    return export


@pytest.mark.parametrize("suffix", COMPRESSORS)
@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.npy", "a.fbin", "a.fvecs", "a.parquet"])
def test_any_format_may_be_compressed(tmp_path, exported, name, suffix):
    data, compress = exported(name), COMPRESSORS[suffix]
    # Parallel compressors and `cat` join several members.
    packed = compress(data[:50]) + compress(data[50:])
    assert_holds(read(written(tmp_path / f"{name}.{suffix}", packed)), range(6))
    assert "cut short" in refusal(written(tmp_path / f"{name}.{suffix}", packed[:-6]))


def test_ids_and_attributes_may_be_compressed(tmp_path):
    ids = written(tmp_path / "ids.txt.gz", gzip.compress("\n".join(map(str, IDS)).encode()))
    found = read(VECTORS, ids=ids, attributes=written(tmp_path / "a.csv.gz", gzip.compress(b"n\n" + b"1\n" * 6)))
    assert (found.ids, found.column("n")) == (IDS, [1] * 6)


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.npy", "a.parquet"])
def test_a_dash_is_standard_input(tmp_path, exported, name):
    data = exported(name)
    for stdin in (data, gzip.compress(data)):
        command("build", "-", tmp_path / "x", "--overwrite", stdin=stdin)
        assert_holds(contents(insitu.open(tmp_path / "x")), range(6))
    hits = command("search", tmp_path / "x", "-", "-k", 1, stdin=data)[0]
    assert [json.loads(line)["ids"] for line in hits.splitlines()] == [[row] for row in range(6)]
    command("upsert", tmp_path / "x", "-", "--ids", written(tmp_path / "ids.txt", "6\n7\n8\n9\n10\n11\n"), stdin=data)
    assert "deleted 2 of 2" in command("delete", tmp_path / "x", "--ids", "-", stdin=b"0\n11\n")[1]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, caplog, save):
    file = tmp_path / "a.npz"
    save(file, np.asfortranarray(VECTORS))
    assert_holds(read(file), range(6))
    save(file, ids=IDS, x=VECTORS, texts=["a"] * 6)
    assert_holds(read(file))
    assert '"texts" are not read' in caplog.text
    save(file, a=VECTORS * 2, b=VECTORS)
    assert "--column" in refusal(file)
    assert_holds(read(file, column="b"), range(6))


def safetensors(tensor, data):
    header = json.dumps({"__metadata__": {"format": "pt"}, "weight": tensor}).encode()
    return struct.pack("<Q", len(header)) + header + data


def test_safetensors(tmp_path):
    file = tmp_path / "a.safetensors"
    for kind in ("f2", "f4", "f8"):
        save_file({"ids": np.array(IDS), "embeddings": VECTORS.astype(kind), "scale": np.ones(1)}, file)
        assert_holds(read(file))
    bf16, data = {"dtype": "BF16", "shape": [6, 3], "data_offsets": [0, 36]}, VECTORS.view("u2")[:, 1::2].tobytes()
    assert_holds(read(written(file, safetensors(bf16, data))), range(6))
    assert "does not match its size" in refusal(written(file, safetensors(bf16 | {"shape": [2**61, 3]}, data)))
    assert "pass --rows 5" in refusal(written(file, safetensors(bf16, data[:-1])))
    assert read(file, rows=5).vectors == VECTORS[:5].tolist()
    assert "past the limit" in refusal(written(file, struct.pack("<Q", 2**62) + b"{}"))


@pytest.mark.parametrize("version", ["v110", "latest"])
@pytest.mark.parametrize("filters", [{}, {"compression": "gzip", "shuffle": True}], ids=str)
def test_hdf5_with_two_unlimited_axes(tmp_path, version, filters):
    # Enough chunks for a B-tree of several levels, and partial ones at both edges.
    values = np.random.default_rng(0).normal(size=(601, 5)).astype("f4")
    with h5py.File(tmp_path / "a.h5", "w", libver=(version, version)) as file:
        options = {"maxshape": (None, None), "chunks": (2, 2), **filters}
        file.create_dataset("train", data=values, **options)
        file.create_dataset("unfinished", (6, 5), "f4", **options)[2:] = values[:4]
    assert read(tmp_path / "a.h5").vectors == values.tolist()
    assert "not all of it was written" in refusal(tmp_path / "a.h5", column="unfinished")


def test_decompression_bombs_are_refused(tmp_path):
    zeros = COMPRESSORS["zst"](bytes(8 << 20)) * 1000
    bomb = written(tmp_path / "a.fbin.zst", COMPRESSORS["zst"](struct.pack("<2I", 1000 << 20, 2)) + zeros)
    assert "decompresses to over" in refusal(bomb)

    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as writer:
        writer.writestr("x.npy", bytes(1234))
    lying = archive.getvalue().replace(struct.pack("<I", 1234), struct.pack("<I", 2**31))
    assert "decompresses to over" in refusal(written(tmp_path / "a.npz", lying))

    rows = pa.table({"v": [np.zeros(1234, "u1")]})
    with pa.ipc.new_stream(
        stream := io.BytesIO(), rows.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
    ) as writer:
        writer.write_table(rows)
    lying = stream.getvalue().replace(struct.pack("<QB", 1234, 0x28), struct.pack("<QB", 2**40, 0x28))
    assert "decompresses to over" in refusal(written(tmp_path / "a.arrow", lying))


def test_rows_rescues_a_truncated_safetensors_file_whose_ids_are_whole(tmp_path):
    header = json.dumps(
        {
            "id": {"dtype": "I64", "shape": [3], "data_offsets": [0, 24]},
            "vectors": {"dtype": "F32", "shape": [3, 2], "data_offsets": [24, 48]},
        }
    ).encode()
    data = np.int64([7, 8, 9]).tobytes() + np.float32([[1, 2], [3, 4]]).tobytes()
    (file := tmp_path / "cut.safetensors").write_bytes(len(header).to_bytes(8, "little") + header + data)
    with pytest.raises(ValueError, match="--rows 2"):
        insitu.build(tmp_path / "index", file)
    assert insitu.build(tmp_path / "index", file, rows=2).get([8, 7]).tolist() == [[3, 4], [1, 2]]
