"""Each reader as a function of arbitrary bytes, which may raise only the library's own errors.

Checksums are put right first, or nothing would get past them.
"""

import bz2
import functools
import gzip
import io
import lzma
import re
import struct
import sys
import tempfile
import warnings
import zipfile
import zlib
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from google.protobuf.message import DecodeError
from ps_server.api.descriptions import describe_job as describe_to_clients
from ps_server.jobs.job import ServerJob
from ps_server.records import JobRecord, describe_job, parse_job
from ps_worker.checkpointer import WorkerRecord, describe_record, parse_record

import ps
from ps import read_data
from ps.base.codes import CODE_VALUES
from ps.base.threads import ThreadTeam
from ps.cluster.wire import orders
from ps.cluster.wire.arrays import Reassembler, pack
from ps.cluster.wire.handshake import capabilities_from_proto, read_shard
from ps.data.summary import combine
from ps.engine.supervision.connections import Connection, Start, check_capabilities
from ps.engine.supervision.lost_workers import Timeouts
from ps.engine.supervision.participant import Participant
from ps.engine.supervision.supervisor import Supervisor
from ps.io.dataset import dataset_of
from ps.io.describing import describe_columns
from ps.io.formats.reader import Share
from ps.io.formats.shard_file import MappedRecord, save_shard
from ps.io.options import ReadOptions
from ps.io.reading import read_share, read_whole
from ps.io.storage import checkpoints
from ps.io.storage.finding import find_files
from ps.methods.kernels import exchange
from ps.methods.messages import Description
from ps.objective.config import JobConfig
from ps.objective.problem import Problem
from ps.v1.worker_pb2 import JoinRequest
from support import reference
from support.hand_worker import frame_of, hello
from support.processes import STORED
from support.records import record

X, Y = reference.make_rows(6, 3, density=0.8)
DATA = ps.Dataset(X, Y)
CONFIGS = [
    JobConfig(loss="logistic", max_rounds=2, **settings)
    for settings in (
        {"intercept": True},
        {"algorithm": "primal-cocoa", "mode": "async"},
        {"algorithm": "fsvrg"},
        {"l1_ratio": 1},
    )
]
# These count as wide, so that their reports have riders, codes and marks.
FILTERED_CONFIGS = [
    JobConfig(loss="logistic", max_rounds=2, nodes=2, partition="contiguous", **settings)
    for settings in ({"intercept": True}, {"mode": "async"}, {"l1_ratio": 0.1})
]
WIRE_CONFIGS = CONFIGS + FILTERED_CONFIGS
WIDER_DATA = ps.Dataset(*reference.make_rows(6, 100, density=0.6))
_SEPARATOR, _PAGE = b"\n--\n", 4096


def on_disk(content, read):
    with tempfile.NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        return read(file.name)


def use(data):
    """Run the kernels that trust a data set, and compare with SciPy."""
    data = dataset_of(record(data))
    if data.n_features < 100_000:
        w = np.linspace(1, 2, data.n_features)
        assert data.X.has_canonical_format
        assert np.isfinite(data.X.data).all()
        assert data.y.dtype.kind == "U" or np.isfinite(data.y).all()
        held = w[own.feature_numbers()] if (own := record(data).table) else w
        found, size = record(data).rows.times(held, ThreadTeam(1)), abs(data.X) @ w
        assert (abs(found - data.X @ w) <= 1e-9 * size).all()
        record(data).rows.transposed(len(held), ThreadTeam(1))
    assert record(data).summary().fault() is None
    record(data).fingerprint()


def libsvm(content):
    with suppress(ps.InputError):
        use(on_disk(content, lambda path: read_data(path, format="libsvm")))


def libsvm_seeds():
    text = reference.libsvm_text(X, Y)
    return [text.encode(), text.encode("utf-16"), b"+1 qid:7 3:.5e-3 0:1. # c\r\n-1\r2 99999:1E+30"]


def table(content):
    """Whole, and as three workers' shares, which must hold as many rows."""
    roles = {"hash": ("2",), "hash_bits": 4} if len(content) % 2 else {"one_hot": ("2",)}
    if len(content) % 4 == 1:
        roles = {"tokens": ("2",), "ngrams": 2, "cross": ("2:3",), "hash_bits": 4}
    options = ReadOptions(label="1", missing="zero", **roles)

    def read(path):
        use(data := read_whole(files := find_files(path), options))
        shares = [read_share(files, Share(rank, 3), options, 1) for rank in range(3)]
        assert sum(share.n_samples for share in shares) == data.n_samples
        describe_columns(files, options)

    with (
        suppress(ps.InputError),
        warnings.catch_warnings(action="ignore"),
        mock.patch("ps.io.reading.SMALL_LOCAL_BYTES", 0),
    ):
        on_disk(content, read)


def table_seeds():
    np.save(matrix := io.BytesIO(), X)
    np.savez(archive := io.BytesIO(), X=X, y=Y)
    texts = ['Title\n\ny,kind,a\ncat,"p, q",1.5\ndog,r,\n', "1;a;2,5\r\n0;b;1.000,5\r\n"]
    texts.append('y  kind    a\n1  "p q"   1.5\n0  r      -2\n')
    spark = [{"type": 0, "size": 3, "indices": [0, 2], "values": [1.5, 2]}]
    spark.append({"type": 1, "values": [1.0, 0, 3]})
    columns = {"y": [0, 1], "kind": ["p", "q"], "list": [[1, 2], [3, None]], "vector": spark}
    plainly = {"compression": None, "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table(columns), parquet := io.BytesIO(), store_schema=False, **plainly)
    return [file.getvalue() for file in (matrix, archive, parquet)] + list(map(str.encode, texts))


COMPRESSORS = {
    "gz": functools.partial(gzip.compress, mtime=0),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": import_module(
        "backports.zstd" if sys.version_info < (3, 14) else "compression.zstd"
    ).compress,
}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, method)
    return file.getvalue()


def packed(content):
    """A compressed file or a zip."""
    with suppress(ps.InputError), warnings.catch_warnings(action="ignore"):
        use(on_disk(content, read_data))


def packed_seeds():
    text, rows = reference.libsvm_text(X, Y).encode(), b"a,y\n1.5,1\n2,0\n"
    np.savez_compressed(arrays := io.BytesIO(), X=X, y=Y)
    methods = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA
    return [
        *(compress(text) for compress in COMPRESSORS.values()),
        *(zipped({"a.csv": rows, "__MACOSX/._a.csv": b"x"}, method) for method in methods),
        zipped({"a.svm.gz": COMPRESSORS["gz"](text)}),
        arrays.getvalue(),
    ]


def shard(content):
    """The header's JSON, and then each array."""
    text, *arrays = content.split(_SEPARATOR)
    for number, array in enumerate(arrays):
        text = text.replace(b"@%d" % number, b"%d" % zlib.crc32(array))
    header = struct.pack("<8sIII", b"\x89COCOA\r\n", 2, len(text), zlib.crc32(text)) + text
    pages = b"".join(part + bytes(-len(part) % _PAGE) for part in (header, *arrays))
    with suppress(ps.InputError):
        on_disk(pages, lambda path: use(MappedRecord(path)))


def shard_seeds():
    frame = pa.table({"y": ["p", "q"], "a": [0.1, 2], "b": ["u", "v"], "c": [7, 8], "w": [1, 2]})
    with_names = read_data(frame, one_hot="b", hash="c", hash_bits=3, weight_column="w")
    return [shard_seed(DATA), shard_seed(with_names)]


def shard_seed(data):
    with tempfile.TemporaryDirectory() as folder:
        save_shard(record(data), path := Path(folder, "shard"))
        text, mapped = path.read_bytes()[20:_PAGE].rstrip(b"\0"), MappedRecord(str(path))
        arrays = [mapped._mapped(name).tobytes() for name in mapped._layout]
    for number, array in enumerate(arrays):
        text = text.replace(b": %d" % zlib.crc32(array), b": @%d" % number) if array else text
    return _SEPARATOR.join([text, *arrays])


def model(content):
    """A whole file, or its members."""
    if _SEPARATOR in content:
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, member in zip(
                ("header.json", "coef.npy", "scale.npy"), content.split(_SEPARATOR), strict=False
            ):
                archive.writestr(name, member)
        content = file.getvalue()
    with suppress(ps.InputError), warnings.catch_warnings(action="ignore"):
        loaded = on_disk(content, ps.load_model)
        assert len(loaded.predict(DATA)) == len(Y)
        on_disk(b"", loaded.save)


def model_seeds():
    path = STORED / "format-1.model"
    with zipfile.ZipFile(path) as archive:
        seeds = [path.read_bytes(), _SEPARATOR.join(map(archive.read, archive.namelist()))]
    with zipfile.ZipFile(path.with_name("format-2.model")) as archive:
        seeds.append(_SEPARATOR.join(map(archive.read, archive.namelist())))
    header = b"solver_type L2R_LR\nnr_class 2\nlabel 2 1\nnr_feature 2\nbias 1\nw\n"
    return [*seeds, header + b"0.5\n-1\n2\n"]


def _places(marks):
    return np.flatnonzero(np.unpackbits(marks.view(np.uint8), bitorder="little"))


def _add_marked_codes(total, positions, marks, codes, _):
    total[_places(marks) if positions is None else positions[_places(marks)]]
    CODE_VALUES[codes[np.arange(len(_places(marks)))]]


# What each compiled loop reads and writes, by NumPy, which checks the bounds.
_ACCESSES = {
    "add_marked_codes": _add_marked_codes,
    "list_marks": lambda marks, places: places[np.arange(len(_places(marks)))],
    "gather": lambda whole, at, taken: (whole[at], taken[np.arange(len(at))]),
    "scatter_add": lambda total, at, values: (total[at], values[np.arange(len(at))]),
    "pick_codes": lambda codes, at, *_: codes if at is None else codes[at],
}


def _checked(name):
    loop = getattr(exchange, name)

    def checked(*arguments):
        _ACCESSES[name](*arguments)
        return loop(*arguments)

    return checked


@contextmanager
def _as_if_wide():
    with ExitStack() as stack:
        for name in "MIN_WIDE", "_MIN_COMPILED":
            stack.enter_context(mock.patch(f"ps.methods.core.feature_map.{name}", 1))
        stack.enter_context(mock.patch("ps.tuning.MAX_DENSE_HESSIAN_WIDTH", 0))
        stack.enter_context(mock.patch.multiple(exchange, **{n: _checked(n) for n in _ACCESSES}))
        yield


def run_job(
    config,
    checkpoint=None,
    alphas=None,
    tamper=lambda number, report: report,
    gives_up=lambda: False,
):
    """A job on one worker, for as long as it takes the reports. Returns both ends."""
    data, number = WIDER_DATA if config in FILTERED_CONFIGS else DATA, 0
    supervisor, worker = (
        Supervisor("0a", config, Timeouts(), checkpoint),
        Participant(record(data), alphas),
    )
    with _as_if_wide() if data is WIDER_DATA else nullcontext():
        outgoing = supervisor.set_connections(
            {0: Connection.ranked(0, record(data).summary(), "f")}, 0.0
        )
        while outgoing and number < 50 and not gives_up():
            if isinstance(letter := outgoing.pop(0)[1], Start):
                worker.begin(letter, ThreadTeam(1))
            elif report := tamper(number := number + 1, worker.handle("0a", letter)):
                outgoing += supervisor.receive(0, report, 1.0)
    return supervisor, worker


def wire(content):
    """Which job, which report, and the frame and continuations that replace it.

    Report 0 is the Hello.
    """
    if len(content) <= 2:
        return
    config = WIRE_CONFIGS[content[0] % len(WIRE_CONFIGS)]
    first, *continuations = content[2:].split(_SEPARATOR)
    misdescribed = []

    def reassembled(head):
        return list(map(Reassembler(max_bytes=2**20).feed, (head, *continuations)))[-1]

    def tamper(number, report):
        if number != content[1] % 32:
            return report
        complete = reassembled(orders.read(frame.node_report))
        claims = complete[1].messages if complete else ()
        for claim, truth in zip(claims, report.messages, strict=False):
            if isinstance(claim, Description):
                # The honest worker could not follow orders for features that it does not have.
                is_true = np.array_equal(claim.features, getattr(truth, "features", ()))
                misdescribed.append(not is_true)
        return complete and complete[1]

    with suppress(DecodeError, ps.errors.ProtocolError, ps.InputError):
        frame = JoinRequest.FromString(first)
        if content[1] % 32:
            outcome = run_job(config, tamper=tamper, gives_up=lambda: any(misdescribed))[0].outcome
            assert "the method failed" not in getattr(outcome, "message", str(outcome))
        elif (shard := reassembled(read_shard(frame.hello))) and not shard.fault():
            able = capabilities_from_proto(frame.hello.capabilities)
            connection = Connection.ranked(0, shard, "f", able)
            check_capabilities({0: connection}, config, Problem(config, combine([shard])))


def wire_seeds():
    seeds = []
    for index, config in enumerate(WIRE_CONFIGS):

        def keep(number, report, index=index):
            frame = frame_of("0a", report)
            seeds.append(bytes([index, number]) + frame.SerializeToString())
            return report

        run_job(config, tamper=keep)
        inline, packed = hello(DATA), hello(DATA)
        packed.ClearField("shard")
        pack(np.frombuffer(inline.shard.SerializeToString(), np.uint8), packed.packed_shard)
        for greeting in (inline, packed):
            seeds.append(bytes([index, 0]) + JoinRequest(hello=greeting).SerializeToString())
    return seeds


def checkpoint(content):
    """The JSON, and then the arrays."""
    text, _, arrays = content.partition(_SEPARATOR)
    body = struct.pack("<8sQ", b"\x89COCKP\r\n", len(text)) + text + arrays
    sealed = body + zlib.crc32(body).to_bytes(4, "little")
    with suppress(ps.InputError):
        record = checkpoints.decode(sealed, parse_job)
        describe_to_clients(ServerJob(record))
        run_job(CONFIGS[0], checkpoint=record.result)
    with suppress(ps.InputError):
        outcome = run_job(CONFIGS[0], alphas=checkpoints.decode(sealed, parse_record).alphas)[
            0
        ].outcome
        best = reference_optimum()
        assert (
            not isinstance(outcome, ps.Result)
            or outcome.dual - 1e-9 <= best <= outcome.primal + 1e-9
        )


@functools.cache
def reference_optimum():
    return reference.optimum("logistic", X, Y, 1 / len(Y), intercept=True)


def checkpoint_seeds():
    supervisor, worker = run_job(CONFIGS[0])
    job = JobRecord(id="0a", number=0, config=CONFIGS[0], result=supervisor.best())
    seeds = []
    for parts in (describe_job(job), describe_record(WorkerRecord("f", False, worker.alphas()))):
        _, text, *arrays, _ = checkpoints.encode(*parts)
        seeds.append(text + _SEPARATOR + b"".join(arrays))
    return seeds


_VALUE = re.compile(rb'(?<=[:,\[] )(-?[0-9][-+.e0-9]*|"[^"]*"(?!:)|null|true|false|\[[^][{}]*\])')
_AWKWARD = b'null "x" "\\ud800" [] [[1]] [1,1] {} -1 0 1.5 1e999 NaN 1e300 true'.split()
_AWKWARD.append(b"9" * 30)


def awkward_values(seed):
    """Copies with one JSON value replaced. Random bytes seldom leave the JSON valid."""
    for found in _VALUE.finditer(seed.partition(_SEPARATOR)[0]):
        yield from (seed[: found.start()] + value + seed[found.end() :] for value in _AWKWARD)


TARGETS = {
    "libsvm": (libsvm, libsvm_seeds),
    "table": (table, table_seeds),
    "packed": (packed, packed_seeds),
    "shard": (shard, shard_seeds),
    "model": (model, model_seeds),
    "wire": (wire, wire_seeds),
    "checkpoint": (checkpoint, checkpoint_seeds),
}
