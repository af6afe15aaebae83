"""A job's predictions appear once, whole, and never in place of anything."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from ps_worker.output_root import OutputRoot

from ps.errors import InputError

FINISHED = [".cocoa-job", "_SUCCESS", "part-00000.csv"]


def publish(root, content, number=0, job="job"):
    with root.publishing("a/out", job, number) as file:
        file.write(content)


@pytest.fixture
def root(place):
    (claimed := OutputRoot(place.url)).claim("a/out", "job")
    return claimed


def test_only_its_own_job_can_claim_a_folder_again(place, root):
    OutputRoot(place.url).claim("a/out/", "job")
    publish(root, b"x")
    root.finish("a/out", "job", 1)
    root.claim("a/out", "job")
    place.put("full/.hidden", "x")
    place.put("file", "x")
    for path, cause in {
        "a/out": "a/out belongs to another job",
        "a/out/in": "a/out/in is inside a/out",
        "a": "a is not empty",
        "full": "full is not empty",
        "file": "file",
        ".": ". is the output root itself",
    }.items():
        with pytest.raises(InputError, match=f"^{cause}"):
            root.claim(path, "other")
    with pytest.raises(InputError, match="not this job's"):
        publish(root, b"y", 1, "other")
    assert (place.names("a/out"), place.names("full")) == (FINISHED, [".hidden"])
    assert place.get("file") == b"x"


@pytest.fixture(params=["links", "no links"])
def any_disk(request, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)


def test_of_many_jobs_at_once_one_gets_the_folder(tmp_path, any_disk):
    root = OutputRoot(str(tmp_path / "new"))
    with ThreadPoolExecutor(6) as pool:
        for path in map(str, range(10)):
            claims = [pool.submit(root.claim, path, f"job{job}") for job in range(6)]
            failures = [claim.exception() for claim in claims]
            assert sum(isinstance(failure, InputError) for failure in failures) == 5
            with root.publishing(path, f"job{failures.index(None)}", 0) as file:
                file.write(b"x")
            assert len(list((tmp_path / "new" / path).iterdir())) == 2


@pytest.mark.slow
def test_the_store_itself_refuses_the_second_of_two_writers(s3, monkeypatch):
    from ps_worker.output_folder import StoreFolder

    (root := OutputRoot("s3://bucket")).claim("out", "first")
    # The second job looked just before the first one wrote.
    answers = iter([False, True])
    monkeypatch.setattr(StoreFolder, "names", lambda _: {})
    monkeypatch.setattr(StoreFolder, "has", lambda *_: next(answers))
    with pytest.raises(InputError, match="belongs to another job"):
        root.claim("out", "second")
    assert s3.store.cat_file("bucket/out/.cocoa-job") == b"first\n"


def test_a_slow_or_late_worker_changes_nothing(place, root):
    with OutputRoot(place.url).publishing("a/out", "job", 0) as slow:
        slow.write(b"slow")
        slow.flush()
        assert "part-00000.csv" not in place.names("a/out")
        publish(root, b"first")
        publish(root, b"second")
        root.finish("a/out", "job", 1)
        assert place.names("a/out") == FINISHED
    publish(root, b"late")
    root.finish("a/out", "job", 1)
    assert (place.names("a/out"), place.get("a/out/part-00000.csv")) == (FINISHED, b"first")


def test_a_failed_part_leaves_nothing_and_stops_the_finish(place, root):
    def fail():
        with root.publishing("a/out", "job", 1) as file:
            file.write(b"half")
            raise KeyError

    publish(root, b"x")
    with pytest.raises(KeyError):
        fail()
    with pytest.raises(InputError, match=r"^a/out/part-00001.csv is missing; .*shared"):
        root.finish("a/out", "job", 2)
    assert place.names("a/out") == [".cocoa-job", "part-00000.csv"]


def test_a_worker_with_a_root_of_its_own_is_told_to_share_it(root, tmp_path):
    other = OutputRoot(str(tmp_path / "other"))
    for use in (lambda: publish(other, b"x"), lambda: other.finish("a/out", "job", 0)):
        with pytest.raises(InputError, match=r"^a/out .* shared"):
            use()
    assert not list((tmp_path / "other").iterdir())


def test_a_folder_that_was_removed_stays_away(place, root):
    with pytest.raises(InputError, match="not this job's"), root.publishing("a/out", "job", 0):
        place.remove("a/out")
    root.claim("a/out", "other")
    assert place.names("a/out") == [".cocoa-job"]


@pytest.mark.slow
def test_a_large_part_is_uploaded_in_pieces_and_a_dead_upload_is_cleared(s3):
    (root := OutputRoot("s3://bucket")).claim("a/out", "job")
    for key in ("a/out/part-00000.csv", "a/out-2/part-00000.csv"):
        s3.store.call_s3("create_multipart_upload", Bucket="bucket", Key=key)
    publish(root, content := os.urandom(17 << 20))
    root.finish("a/out", "job", 1)
    assert s3.store.cat_file("bucket/a/out/part-00000.csv") == content
    left = s3.store.list_multipart_uploads("bucket")
    assert [upload["Key"] for upload in left] == ["a/out-2/part-00000.csv"]
