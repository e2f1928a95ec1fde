"""What the command shows: the table and the plot of `insitu bench`, and warnings."""

import re
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import insitu
from files import command
from harness import clustered

SVG = "{http://www.w3.org/2000/svg}"


def test_bench_fits_80_columns_and_its_legend_covers_no_point(tmp_path):
    insitu.build(tmp_path / "index", clustered(2000)).close()
    np.save(tmp_path / "queries.npy", clustered(64, seed=1))
    flags = ["--batch", "1,64", "--recall", "0.8,0.999", "--seconds", 0.01, "--plot", tmp_path / "plot.svg"]
    lines = command("bench", tmp_path / "index", tmp_path / "queries.npy", *flags)[0].splitlines()
    assert len(lines) == 6 and max(map(len, lines)) < 80
    # Each of the ten columns is right-aligned with its title.
    (ends,) = {tuple(cell.end() for cell in re.finditer(r"\S+", line)) for line in lines[1:]}
    assert len(ends) == 10

    plot = ElementTree.parse(tmp_path / "plot.svg").getroot()
    points = [float(circle.get("cx")) for circle in plot.iter(f"{SVG}circle")]
    labels = [float(text.get("x")) for text in plot.iter(f"{SVG}text") if text.text.strip().startswith("batch")]
    # A label has a sample of its line, 28 pixels wide, to its left.
    assert len(points) == 4 and len(labels) == 2 and max(points) + 10 < min(labels) - 28


def test_a_warning_about_a_file_is_given_once_however_often_it_is_read(tmp_path, caplog):
    """The first warning comes when a file is opened, and the second when a row is read."""
    file, ids = tmp_path / "rows.parquet", tmp_path / "ids.txt"
    pq.write_table(pa.table({"vector": list(clustered(20)), "doc_id": range(20)}), file)
    ids.write_text("".join(f"{number:03}\n" for number in range(20)))
    expected = ['"doc_id" is not taken as the ids', '"000" is read as the number 0']
    for words in (["build", file, tmp_path / "index"], ["upsert", tmp_path / "index", file, "--batch", 8]):
        log = command(*words, "--ids", ids)[1]
        assert [log.count(warning) for warning in expected] == [1, 1], log
    # Each build reports them anew.
    for builds in (1, 2):
        insitu.build(tmp_path / "index", file, ids=ids, overwrite=True).close()
        assert [caplog.text.count(warning) for warning in expected] == [builds, builds]
