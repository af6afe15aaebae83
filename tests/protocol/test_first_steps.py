"""The commands that the live page offers, as a shell reads them. test_page.py runs some."""

import subprocess

import pytest
import trustme
from ps_server.access import Access, Right, TokenSource
from ps_server.jobs.queue import JobQueue
from ps_server.monitoring.first_steps import FirstSteps
from ps_server.store import Store
from ps_server.workers.membership import Membership

from ps.cluster.wire.credentials import Identity


def workers_started(membership, access, host="trainer.test"):
    """The arguments of each."""
    view = FirstSteps(JobQueue(Store(None)), membership, access, "0.0.0.0:7070").view(host)
    script = f'cocoa-worker() {{ echo "$*"; }}\n{view["steps"][0]["command"]}\nwait'
    return sorted(subprocess.check_output(["bash", "-ec", script], text=True).splitlines())


def test_many_ranks_are_started_by_a_loop_and_only_a_whole_set_splits_a_file():
    membership, at = Membership(6, Store(None)), "--server trainer.test:7070"
    assert workers_started(membership, Access()) == [
        f"{at} --rank {rank} --split 6 --data train.svm" for rank in range(6)
    ]
    membership.ranks.remove(2)
    assert workers_started(membership, Access()) == [
        f"{at} --rank {rank} --data part-{rank}.svm" for rank in (0, 1, 3, 4, 5)
    ]


@pytest.mark.parametrize(
    ("host", "name"),
    [("b.test", None), ("10.0.0.7", None), ("[::1]", None), ("c.test", "a.test")],
)
def test_the_certificates_name_is_given_only_if_the_host_is_not_in_it(host, name, tmp_path):
    issued = trustme.CA().issue_cert("a.test", "b.test", "10.0.0.7", "::1")
    identity = Identity(issued.cert_chain_pems[0].bytes(), issued.private_key_pem.bytes())
    (given,) = workers_started(
        Membership(1, Store(None)), Access(identity, cert_file=tmp_path), host
    )
    assert given.partition("--tls-server-name ")[2].split()[:1] == ([name] if name else [])


def test_a_token_beyond_loopback_without_tls_needs_insecure_and_the_weakest_is_named():
    sources = TokenSource("/all", "", ~Right(0)), TokenSource("/work", "", Right.WORK)
    (given,) = workers_started(Membership(1, Store(None)), Access(token_sources=sources))
    assert "--token-file /work --insecure " in given
