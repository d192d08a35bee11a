"""Runs of the sampler: one by one as on a CPU, and stacked as on an accelerator."""

import contextlib

import hard_models
import numpy as np
import oracles
import pytest
from agreement import assert_within

import jaxldf as ldf
from jaxldf._contract import AnsatzOptions, Case, require_known
from jaxldf._controller.measurement import N_BLOCKS, Shape
from jaxldf._controller.search import Candidate, Change, Goal, Train
from jaxldf._executor import packed_jobs
from jaxldf._executor.executor import Executor
from jaxldf._executor.hosts import make_hosts
from jaxldf._population.packed import Chunk, packed_setup
from jaxldf._sampler.phase import Phase
from jaxldf._sampler.sampler import Sampler
from jaxldf._sampler.simulator import Simulator


@contextlib.contextmanager
def samplers(model, values):
    with Executor(make_hosts(1)) as executor:
        model, jobs = require_known(model), packed_jobs.PackedJobs(executor)
        ladder = model._ansatzes(AnsatzOptions())
        yield [Sampler(Simulator(Case(model, s), 0, jobs), Goal(1e-3, 0), ladder) for s in values]


def after(sampler, own, change, t_max=16, source=None):
    return own.after(sampler.perform(Train(own, change, t_max, source=source), own.n_doublings))


@pytest.mark.long
def test_a_stack_gives_what_single_batches_do(monkeypatch):
    def measured():
        def one(sampler):
            phase = Phase.at(sampler.simulator, sampler.simulator.own_states(64))
            return after(sampler, Candidate("", phase), Change.KEEP, 200).run

        with samplers(ldf.models.fa(7, 0.3), values) as each:
            return each[0].simulator.jobs.executor.map(one, each)

    values = [-0.3, 0.1]
    singles = measured()
    monkeypatch.setattr(packed_jobs.PackedJobs, "_height", lambda self, job: 3)
    for s, alone, stacked in zip(values, singles, measured(), strict=True):
        psi = oracles.lattice_psi("fa", s, n_sites=7, c=0.3)
        assert_within(alone.psi, alone.stderr, psi, 0.01 * abs(psi), 12)
        assert stacked.psi == pytest.approx(alone.psi, 1e-5)


def test_a_job_keeps_its_own_states_whatever_shares_its_stack(monkeypatch):
    monkeypatch.setattr(packed_jobs.PackedJobs, "_height", lambda self, job: 3)
    with samplers(ldf.models.fa(7, 0.3), [0.1]) as [sampler]:
        simulator, shape = sampler.simulator, Shape(1)
        setup = packed_setup(simulator.kernel(None, 1.0, None), shape.blocks)
        start = Chunk.at(simulator.own_states(shape.slots), N_BLOCKS)
        job = packed_jobs.PackedJob(setup, np.zeros(2, np.uint32), start, 1, 12)
        (long, brief), _ = simulator.jobs.run([job, job._replace(steps_per_chunk=2, n_chunks=4)])
    assert [k + 1 for k, x in enumerate(long) if x.states is not None] == [3, 6, 9, 12]
    assert [int(x.n_steps) for x in brief] == [3, 5, 7, 9]
    assert np.array_equal(long[5].states, brief[2].states)


def test_a_phase_borrows_a_guide_and_stays_where_it_is():
    model, s, _ = hard_models.two_wells()
    with samplers(model, [s]) as [sampler]:
        states = np.ones(64, np.float32)
        phase = Phase.at(sampler.simulator, states, sampler.ladder[0].suited(states))
        poor = leader = after(sampler, Candidate("", phase), Change.FIT)
        for _ in range(3):
            leader = after(sampler, leader, Change.FIT)
        borrower = after(sampler, poor, Change.BORROW, source=leader)
    assert borrower.run.kappa < poor.run.kappa / 10
    assert (borrower.phase.samples.states > 0).mean() > 0.99
