"""The peers' regret on one draw, cached because the forests are slow."""

import inspect
from functools import cache
from pathlib import Path

from joblib import Memory

from tests.benchmarks import designs, peers

_MEMORY = Memory(Path(__file__).with_name(".cache"), verbose=0)


@cache
def population(name):
    """10,000 new patients of each study, on whom regret is measured."""
    return dict(list(designs.DESIGNS[name].draw(10**6, (10_000, 10_000)).groupby("study")))


@_MEMORY.cache
def _peer_regret(name, data, source):
    design, rows = designs.DESIGNS[name], []
    for study, frame in data.groupby("study"):
        new = population(name)[study]
        x, treated = frame[design.columns].to_numpy(), (frame.arm == "B").to_numpy(int)
        for method, learn in peers.PEERS.items():
            rule = learn(x, treated, frame.y.to_numpy(), design.confounded)
            loss = designs.regret(new.contrast, rule(new[design.columns].to_numpy()))
            rows.append((name, study, method, loss))
    return rows


def peer_regret(name, seed):
    # The data and the peers' source are in the key, so a change to either empties the cache.
    return _peer_regret(name, designs.DESIGNS[name].draw(seed), inspect.getsource(peers))
