"""--bins on real workers: the edges and the optimum of one process, whoever holds which rows."""

import numpy as np
import pytest
from support.binned import ARGUMENTS, FLAGS, JOB, assert_same, write_parts
from support.processes import FOR_EVER, wait_for

import ps

pytestmark = pytest.mark.slow


def test_workers_that_split_a_file(tmp_path):
    files = write_parts(tmp_path / "rows", 1)
    assert_same(ps.train(files, workers=2, **FLAGS, **JOB), files)


@pytest.mark.filterwarnings("ignore:.*the shards")
def test_ranked_workers_through_restarts_and_a_retirement(processes, tmp_path):
    files, state = write_parts(tmp_path / "rows", 3), f"--state-dir={tmp_path}"
    server = processes.server(3, state, saving := "--checkpoint-every=0.1")

    def start(rank):
        return processes.worker(
            server.address, rank, files[rank], *ARGUMENTS, state, saving, "--threads=1"
        )

    workers = [start(rank) for rank in range(3)]
    with ps.Client(server.address) as client:
        assert_same(whole := client.submit(**JOB).result(), files)

        # A model with other edges is measured by its own.
        other = ps.train(files[0], **FLAGS, **JOB).model
        rows = ps.read_data(files, like=other)
        accuracy = client.evaluate(other).wait()["measures"]["accuracy"]
        assert accuracy == pytest.approx(np.mean(other.predict(rows) == rows.y))

        job = client.submit(**FOR_EVER)
        wait_for(lambda: (job.status()["progress"] or {"round": 0})["round"] > 5)
        for daemon in workers[1], server:
            daemon.terminate()
            daemon.wait()
        again = processes.start("cocoa-server", f"--listen={server.address}", "--workers=3", state)
        assert start(1).wait_for_log("goes on warm|from zero")[0] == "goes on warm"
        assert list(job.model().feature_names) == list(whole.model.feature_names)

        client.retire(2)
        again.wait_for_log("on 6,000 rows")
        job.cancel()
        assert_same(client.submit(**JOB).result(), files[:2])

        files[0].write_text(files[0].read_text() + "1,20,1\n")
        with pytest.raises(ps.InputError, match=r"0\.csv changed after this worker started"):
            client.evaluate(other).wait()
