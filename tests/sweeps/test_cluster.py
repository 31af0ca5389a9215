import os
import signal

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import torchswarm as ts
from tests.sweeps.support import QUICK, SCHEDULE, assert_same, quick, two_markets
from torchswarm.sweeps.storage import store

STRATEGIES = {
    "plain": QUICK,
    "agreeing": ts.Strategy(),
    "limited": quick(clustering="hierarchical", constraints=ts.Constraints(max_turnover=0.3)),
    "own": quick(objective=lambda weights, returns: returns.mean(-1) - weights.amax(-1) / 100),
}


def sweep(**options):
    return ts.sweep(two_markets(), STRATEGIES, seeds=[5, 1, 4, 2], schedule=SCHEDULE, **options)


@pytest.fixture(scope="module")
def client():
    # The workers advertise a GPU as the recipe does, so tasks ask for one. They find only a CPU.
    private = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    private["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health check's port
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, resources={"GPU": 1}, **private) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_the_local_result(client, tmp_path, monkeypatch):
    victims, save, submit = (
        list(client.run(os.getpid).values())[:1],
        store.Store.save,
        client.submit,
    )
    submitted = []

    def kill_after_saving(*arguments):
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return save(*arguments)

    def record(function, *arguments, **options):
        submitted.append((repr(arguments).count("MarketData"), options["resources"]))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(store.Store, "save", kill_after_saving)
    monkeypatch.setattr(client, "submit", record)
    result = sweep(client=client, out=tmp_path, chunk_size=10)
    assert not victims
    assert_same(result, sweep())
    assert len(pd.read_parquet(tmp_path / "summary")) == 32
    assert submitted[:2] == [(1, None)] * 2
    # Admitting and clustering need no GPU, and no later step is sent a market again.
    assert {str(task) for task in submitted[2:]} == {"(0, None)", "(0, {'GPU': 1})"}


@pytest.mark.long
def test_a_workers_refusal_reaches_the_caller(client):
    with pytest.raises(ts.InputError, match="jax"):
        sweep(client=client, engine="jax")


@pytest.mark.long
def test_a_grid_on_a_cluster_gives_the_local_result(client, tmp_path):
    bases = {"swarm": QUICK, "turnover": ts.Strategy(constraints=ts.Constraints(max_turnover=0.2))}
    settings = ts.grid(bases, clustering=[None, "hierarchical"], train=[4, 6], cost_bps=[0, 5])
    call = {"seeds": 2, "schedule": SCHEDULE}
    local = ts.sweep(two_markets(), settings, **call)
    for out in (None, tmp_path):
        assert_same(ts.sweep(two_markets(), settings, client=client, out=out, **call), local)


@pytest.mark.long
def test_workers_tell_of_a_book_that_shrank(client):
    def hedged(cap):
        limits = ts.Constraints(net=(0, 1), exposures={"beta": (1.0, None, cap)})
        return ts.Strategy(constraints=limits)

    strategies = {"loose": hedged(2), "tight": hedged(0.4)}
    with pytest.warns(ts.InputWarning, match=r"of 'tight', .* exposures\['beta'\]") as said:
        ts.sweep(two_markets(), strategies, schedule=SCHEDULE, client=client)
    assert len(said) == 1
