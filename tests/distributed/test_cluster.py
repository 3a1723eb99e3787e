"""On worker processes, which may die."""

import os
import signal

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmrate as gr
from glmrate.cli import main

FORMULA = "claims ~ zone * fuel + band(value, 6) + bs(age, df=5) + cr(tariff, df=3) + year"


def new_model():
    return gr.PoissonGLM(FORMULA, exposure="years")


def test_the_fit_is_that_in_memory(client, agree):
    parts, whole = agree(new_model())
    assert_allclose(parts.coef_, whole.coef_, rtol=1e-8, atol=1e-10)


def test_a_bad_value_names_its_partition(client, policies, split):
    book = policies.assign(years=policies.years.where(policies.index != 903, -1))
    with pytest.raises(gr.DataError, match=r"In partition 2: .*negative in 1 row \(at position 3"):
        new_model().fit(split(book))


def test_a_workers_warning_reaches_the_client(client, policies, split):
    model = gr.PoissonGLM("claims ~ zone", exposure="years", unseen="base").fit(policies[:4000])
    with pytest.warns(gr.RatingWarning, match="In partition 5: .*not seen in fit"):
        model.predict(split(policies)).compute()


def test_the_command_line_uses_the_cluster(client, policies, tmp_path):
    policies.to_parquet(tmp_path / "book.parquet")
    out, before = str(tmp_path / "model.json"), client.cluster.scheduler.n_tasks
    options = ["--formula", FORMULA, "--exposure", "years", "--out", out]
    address = client.scheduler.address
    assert main(["fit", str(tmp_path / "book.parquet"), *options, "--scheduler", address]) == 0
    assert client.cluster.scheduler.n_tasks > before
    assert_allclose(gr.load(out).coef_, new_model().fit(policies).coef_, rtol=1e-8, atol=1e-10)


def test_a_worker_killed_in_mid_fit_changes_nothing(client, policies, split, monkeypatch):
    book = split(policies)
    wanted, killed = new_model().fit(book), []

    def kill(iteration, _):
        if iteration == 2 and not killed:
            held = client.has_what()
            killed.append(client.run(os.getpid)[max(held, key=lambda worker: len(held[worker]))])
            assert any(held.values())
            os.kill(killed[0], signal.SIGKILL)

    monkeypatch.setattr("glmrate.models.glm.base._show_progress", kill)
    found = new_model().set_params(verbose=1).fit(book)
    assert killed[0] not in client.run(os.getpid).values()
    assert_array_equal(found.coef_, wanted.coef_)
