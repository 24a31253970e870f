"""An eigensolve that is interrupted resumes to the bits of one that is not."""

import os

import numpy as np
import pytest

import dgs
from dgs.graph import gallery
from dgs.linalg.eigen import checkpoint, memory
from dgs.linalg.eigen.subspace import Subspace
from dgs.parallel.communicator import WorkerLost
from dgs.store.solver_checkpoint import SolverFiles
from tests.linalg.test_solvers import solve, with_hub
from tests.samples import basis
from tests.simulated import SimulatedGroup

pytestmark = pytest.mark.filterwarnings("ignore:.*splits")


class MemoryStore:
    """Its class holds the files, so that copies share them."""

    interrupted = False
    files = {}
    snapshots = []  # the files, each time that a checkpoint was completed

    def names(self):
        return sorted(self.files)

    def write(self, name, arrays):
        self.files[name] = {key: np.array(value) for key, value in arrays.items()}
        if name.endswith("state"):
            self.snapshots.append(dict(self.files))
        return True

    def read(self, name):
        return self.files.get(name)

    def remove(self, name):
        del self.files[name]

    def discard_drafts(self):
        pass


@pytest.fixture(autouse=True)
def at_every_step(monkeypatch):
    monkeypatch.setattr(checkpoint, "_INTERVAL", (0, 0))
    monkeypatch.setattr(checkpoint, "_INTERVAL_AFTER_INTERRUPTION", (0, 0))
    monkeypatch.setattr(checkpoint, "_WORTH_CACHING", np.inf)
    monkeypatch.setattr(MemoryStore, "files", {})
    monkeypatch.setattr(MemoryStore, "snapshots", [])


@pytest.fixture
def ritz_steps(monkeypatch):
    steps, rayleigh_ritz = [], Subspace.rayleigh_ritz

    def counted(space):
        if space.pencil.comm.rank == 0:
            steps.append(space.pencil.partition.rows)
        rayleigh_ritz(space)

    monkeypatch.setattr(Subspace, "rayleigh_ritz", counted)
    return steps


@pytest.mark.parametrize(
    ("weights", "options"),
    [
        (gallery.road_like(6000), {"tol": 1e-7}),
        (gallery.nearest_neighbours(4500, 2), {"operator": "normalized"}),
        (gallery.preferential_attachment(4500), {"operator": "adjacency"}),
        (with_hub(gallery.grid(60, 70)), {}),
    ],
)
def test_a_checkpoint_resumes_on_other_workers_to_the_same_bits(ritz_steps, weights, options):
    expected, vectors = solve(weights, 6, **options)
    undisturbed = len(ritz_steps)
    assert np.array_equal(solve(weights, 6, store=MemoryStore(), **options)[1], vectors)
    snapshots = list(MemoryStore.snapshots)
    assert len(snapshots) >= 2
    for files in snapshots[:: -(1 + len(snapshots) // 8)]:
        MemoryStore.files = dict(files)
        ritz_steps.clear()
        spectrum, u = solve(weights, 6, SimulatedGroup(3), store=MemoryStore(), **options)
        assert np.array_equal(u, vectors)
        assert np.array_equal(spectrum.eigenvalues, expected.eigenvalues)
        assert spectrum.iterations == expected.iterations
        assert len(ritz_steps) < undisturbed


def test_so_does_one_of_a_solve_in_panels(ritz_steps, monkeypatch):
    monkeypatch.setattr(memory, "_PANELS_ABOVE", 0)
    test_a_checkpoint_resumes_on_other_workers_to_the_same_bits(ritz_steps, gallery.road_like(5000), {"tol": 1e-6})


def test_a_slow_coarsest_level_is_decomposed_only_once(monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORTH_CACHING", 0)
    weights = gallery.road_like(6000)
    vectors = solve(weights, 6, store=MemoryStore())[1]
    MemoryStore.files = dict(MemoryStore.snapshots[0])
    monkeypatch.setattr("dgs.linalg.eigen.coarsest.CoarsestLevel._decompose", lambda *_: 1 / 0)
    assert np.array_equal(solve(weights, 6, SimulatedGroup(3), store=MemoryStore())[1], vectors)


def lose_a_worker_after_each_checkpoint(monkeypatch, damage=None, most=1000):
    losses, offer = [], checkpoint.Checkpoints.offer

    def failing(self, *arguments):
        before = self._store.names()
        offer(self, *arguments)
        if self._store.names() != before and len(losses) < most:
            losses.append(self._store)
            if damage:
                damage(self._store)
            raise WorkerLost("a worker was lost")

    monkeypatch.setattr(checkpoint.Checkpoints, "offer", failing)
    return losses


def test_a_job_outlasts_any_number_of_losses_between_which_it_advances(here, monkeypatch):
    weights = gallery.preferential_attachment(1500)
    dgs.basis(weights, 4, output="undisturbed").close()
    losses = lose_a_worker_after_each_checkpoint(monkeypatch)
    dgs.basis(weights, 4, output="run").close()
    assert len(losses) > 10
    assert [store.interrupted for store in losses[:2]] == [False, True]
    assert np.array_equal(basis("run"), basis("undisturbed"))
    assert sorted(os.listdir()) == ["run", "undisturbed"]
    assert sorted(os.listdir("run")) == sorted(os.listdir("undisturbed"))


@pytest.mark.parametrize("fault", ["cut", "overwritten", "missing"])
def test_a_damaged_checkpoint_is_not_used(here, monkeypatch, fault):
    def damage(store):
        path = (store.stage.result / store.names()[0]).path
        with open(path, "r+b") as file:
            file.seek(2000)
            file.truncate() if fault == "cut" else file.write(b"damage")
        if fault == "missing":
            os.remove(path)

    weights = gallery.road_like(5000)
    dgs.basis(weights, 4, output="undisturbed").close()
    losses = lose_a_worker_after_each_checkpoint(monkeypatch, damage, most=1)
    dgs.basis(weights, 4, output="run").close()
    assert losses and np.array_equal(basis("run"), basis("undisturbed"))


@pytest.mark.parametrize(("seed", "resumes"), [(0, True), (1, False)])
def test_only_the_same_job_takes_over_from_a_killed_driver(here, monkeypatch, caplog, seed, resumes):
    weights = gallery.road_like(5000)
    with monkeypatch.context() as patch:
        patch.setattr("dgs.store.checkpoint.save", lambda *_: 1 / 0)
        patch.setattr("dgs.store.files.remove", lambda location: None)  # a killed process cleans nothing up
        with pytest.raises(ZeroDivisionError):
            dgs.basis(weights, 4, output="run")
    with caplog.at_level("INFO", "dgs"):
        dgs.basis(weights, 4, output="run", seed=seed).close()
    assert ("carrying on from the stored vectors" in caplog.text) == resumes
    assert os.listdir() == ["run"]


def test_a_checkpoint_that_cannot_be_written_is_left_out(here, monkeypatch):
    def full(*_, **arrays):
        raise OSError("no space left")

    left = []
    monkeypatch.setattr(np, "savez", full)
    monkeypatch.setattr(SolverFiles, "clear", lambda store: left.append(os.listdir(store.stage.folder.path)))
    dgs.basis(gallery.road_like(5000), 4, output="run").close()
    assert left == [["started.json"]]
