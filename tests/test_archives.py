"""A fit's or a collector's file that claims more than it can hold is refused before it costs memory."""

import io
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

from cpr_nb import Collector, Fit

SAMPLES = Path(__file__).with_name("formats")
each_archive = pytest.mark.parametrize(
    ("kind", "sample"), [(Collector, "collector_v1.npz"), (Fit, "fit_v1.npz"), (Fit, "fit_channels_v1.npz")]
)


def array_header(count, dtype="<f8"):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": (count,)})
    return file.getvalue()


def rewritten(sample, path, name, content, stated_size=None):
    with zipfile.ZipFile(SAMPLES / sample) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, content if member == name else old.read(member))
        if stated_size:
            new.getinfo(name).file_size = stated_size
    return path


@each_archive
@pytest.mark.parametrize("name", ["header.npy", "times.npy", "values.npy"])
def test_an_array_that_claims_too_much(kind, sample, name, tmp_path):
    huge = array_header(10**12)
    for content, stated_size, cause in [
        (huge + bytes(8), None, "claims 1,000,000,000,000 values"),
        (huge + bytes(8), len(huge) + 8 * 10**12, "unpacks to"),
        (array_header(2**29), len(huge) + 2**32, "unpacks to"),
        (array_header(10**12, "|V0"), None, "does not hold numbers"),
        (huge.replace(b"}", b"("), None, "damaged"),
    ]:
        with pytest.raises(ValueError, match=cause):
            kind.load(rewritten(sample, tmp_path / "file", name, content, stated_size))


@each_archive
def test_an_array_longer_than_its_stream_is_not_unpacked(kind, sample, tmp_path):
    path = rewritten(sample, tmp_path / "file", "values.npy", array_header(2**21) + bytes(2**24))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="values.npy unpacks to"):
            kind.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()
