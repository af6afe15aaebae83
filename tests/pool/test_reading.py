"""What a pool makes of files that disagree or change."""

import os

import pandas as pd
import pytest
from support import binned
from support.pools import Pool
from support.processes import Processes

import ps

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Processes(folder := tmp_path_factory.mktemp("pool")) as processes:
        yield Pool(processes, folder, 2)


def test_a_file_replaced_by_one_of_the_same_size_and_time_is_read_again(pool):
    path, slopes = pool.root / "line.csv", []
    for slope in (2, 3):
        path.write_text(f"x,y\n1,{slope}\n2,{2 * slope}\n")
        os.utime(path, (10**9, 10**9))
        slopes += [*pool.client.submit("line.csv", loss="squared", lambda_=0).result().model.coef]
    assert slopes == pytest.approx([2, 3])


def test_parts_get_the_bins_of_all_the_rows_also_if_they_were_loaded_before(pool):
    files = binned.write_parts(pool.root / "prices", 3)
    for count in 2, 3:
        paths = [f"prices/{file.name}" for file in files[:count]]
        job = pool.client.submit(paths, **binned.FLAGS, **binned.JOB)
        binned.assert_same(job.result(), files[:count])
    with pytest.raises(ps.InputError, match="no column 'cost' for --bins"):
        pool.client.submit("prices", bins="cost").result()


def test_parts_agree_on_columns_and_classes_and_their_notes_are_summed(pool):
    (folder := pool.root / "days").mkdir()
    pd.DataFrame({"x": [-1, 1, None], "y": [False, True, True]}).to_parquet(folder / "0")
    (folder / "1").write_text("X,Fee,Y\n-2,1,0\n2,1,1\n,1,1\n")
    (folder / "2").write_text(f"x,fee,y,note\n-3,1,no,{'n' * 140_000}\n,,,\n3,1,yes,n\n")
    result = pool.client.submit("days", missing="zero", drop="note").result()
    assert (result.n_samples, result.model.feature_names) == (8, ("x", "Fee"))
    assert result.model.classes.tolist() == [False, True]
    with pytest.warns(UserWarning, match="left out") as caught:
        job = pool.client.predict(result.model, "days", "scores", missing="drop-row").wait()
    assert [str(warning.message) for warning in caught] == [
        "left out 4 of 8 rows, which have an empty cell in 'Fee' (3), 'x' (2)"
    ]
    parts = sorted((pool.out / "scores").glob("part-*"))
    found = [line for part in parts for line in part.read_text().split()[1:]]
    assert found == ['""'] * 3 + ["False", "True", '""', "False", '""', "True"]
    assert job["scored_rows"] == 9
    with pytest.raises(ps.InputError, match=r"days/0 has no column 'Fee'"):
        pool.client.submit("days", drop="note,x").result()
