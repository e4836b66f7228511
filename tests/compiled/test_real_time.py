"""Models with substeps, accumulators and covariates, against recursions written out here."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fklib as fk


def flow(rng, t, dt, x, p):
    drift = p.rain - p.leak * x.level + math.cos(t)
    return x.level + drift * dt + p.sigma * math.sqrt(dt) * rng.normal(), x.out + x.level * dt


Tank = fk.compile_model(
    states=["level", "out"],
    accumulate=["out"],
    dt=0.3,
    sample_initial=lambda rng, p: (rng.normal(p.rain, 1), 99),
    step=flow,
    observe=lambda t, x, p: (fk.laws.Normal(x.level + p.rain, p.sd), fk.laws.Normal(x.out, p.sd)),
    observed=["gauge", "meter"],
)


class NumpyTank(fk.StateSpaceModel):
    def __init__(self, data, **p):
        super().__init__(data)
        self.leak, self.sigma, self.sd = p["leak"], p["sigma"], p["sd"]

    def sample_initial(self, rng, size):
        level = rng.normal(self.data.covariates(self.data.t0).rain, 1, size)
        return self.sample_transition(rng, 0, np.column_stack([level, level]))

    def sample_transition(self, rng, t, x):
        level, out = x[:, 0], np.zeros(len(x))
        for time, dt in self.data.substeps(t, 0.3):
            drift = self.data.covariates(time).rain - self.leak * level + math.cos(time)
            level, out = rng.normal(level + drift * dt, self.sigma * dt**0.5), out + level * dt
        return np.column_stack([level, out])

    def log_likelihood(self, t, x, y):
        mean = x + np.array([self.data.covariates(self.data.times[t]).rain, 0])
        return np.nansum(fk.laws.Normal(mean, self.sd).log_density(y), axis=1)


def kalman(table, t0, rain, leak, sigma, sd):
    """Return the log likelihood, and the filtered means."""
    at = lambda time: np.interp(time, rain.index, rain)  # noqa: E731
    mean, cov, total, means = np.array([at(t0), 0]), np.diag([1.0, 0]), 0.0, []
    for start, stop, y in zip([t0, *table.index], table.index, table.to_numpy(), strict=False):
        mean[1] = cov[1] = cov[:, 1] = 0
        n = math.ceil((stop - start) / 0.3 - 1e-9)
        for time in np.linspace(start, stop, n + 1)[:-1]:
            h = (stop - start) / n
            a = np.array([[1 - leak * h, 0], [h, 1]])
            mean = a @ mean + [(at(time) + math.cos(time)) * h, 0]
            cov = a @ cov @ a.T + np.diag([sigma**2 * h, 0])
        for k in np.flatnonzero(~np.isnan(y)):
            gap, variance = y[k] - mean[k] - at(stop) * (k == 0), cov[k, k] + sd**2
            total += stats.norm.logpdf(gap, 0, variance**0.5)
            mean, cov = mean + cov[k] * gap / variance, cov - np.outer(cov[k], cov[k]) / variance
        means.append(mean.copy())
    return total, np.array(means)


def problem(seed, n=14):
    rng = np.random.default_rng(seed)
    t0 = rng.uniform(-50, 50)
    times = t0 + np.round(rng.exponential(0.8, n) + 0.1, 1).cumsum()
    knots = np.sort(np.append(rng.uniform(t0, times[-1] + 9, 15), [t0, times[-1] + 9]))
    rain = pd.Series(rng.normal(0, 1, len(knots)), knots, name="rain")
    p = {"leak": rng.uniform(0.1, 1.5), "sigma": rng.uniform(0.3, 1), "sd": rng.uniform(0.5, 1.5)}
    _, y = Tank(fk.Data(None, times=times, t0=t0, covariates=rain), **p).simulate(seed=rng)
    table = pd.DataFrame(np.where(rng.random(y.shape) < 0.3, np.nan, y), times, ["gauge", "meter"])
    return table, t0, rain, p


def tank(seed=0):
    table, t0, rain, p = problem(seed)
    return Tank(fk.Data(table, t0=t0, covariates=rain), **p), *kalman(table, t0, rain, **p)


@pytest.mark.parametrize("family", [Tank, NumpyTank])
def test_generated_problems_agree_with_kalman(family):
    errors, of_means = [], []
    for seed in range(20):
        table, t0, rain, p = problem(seed)
        model = family(fk.Data(table, t0=t0, covariates=rain), **p)
        run = fk.particle_filter(model, n_particles=3000 + 100 * seed, summarise=True, seed=seed)
        exact, means = kalman(table, t0, rain, **p)
        errors.append((run.log_evidence.value - exact) / run.log_evidence.std_error)
        of_means.append(run.summary.mean.value - means)
    assert abs(np.mean(errors)) < 4 / 20**0.5 and np.std(errors) < 1.7
    assert np.sqrt(np.mean(np.square(of_means))) < 0.03


def test_columns_go_by_name_and_tables_carry_the_times_and_the_states():
    table, t0, rain, p = problem(1)
    muddled = table[["meter", "gauge"]].assign(other=1.0)[::-1]
    runs = [
        fk.particle_filter(
            Tank(fk.Data(y, t0=t0, covariates=rain), **p), summarise=True, n_particles=200, seed=1
        )
        for y in (table, muddled)
    ]
    pd.testing.assert_frame_equal(runs[0].to_pandas(), runs[1].to_pandas())
    assert runs[1].to_pandas()["level", "mean"].index.equals(table.index)
    assert list(runs[1].mean().to_pandas().index) == ["level", "out"]
    simulated = pickle.loads(pickle.dumps(tank(1)[0].simulate(seed=1))).to_pandas()
    assert list(simulated) == ["level", "out", "gauge", "meter"]
    assert simulated.index.equals(table.index)
    assert "ranks of meter" in fk.predictive_check(tank(1)[0], n_particles=100).to_pandas()


def test_every_filter_takes_it():
    model, exact, _ = tank()
    copy = pickle.loads(pickle.dumps(model))
    runs = [
        fk.particle_filter(copy, n_particles=9000, seed=1),
        fk.particle_filter(model, n_particles=4000, lag=3, resampling="multinomial", seed=1),
    ]
    for run in runs:
        assert abs(run.log_evidence.value - exact) < 4.5 * run.log_evidence.std_error
    steered = fk.twisted_filter(model, n_particles=1000, seed=1)  # Its quadratics are exact here.
    assert steered.log_evidence.value == pytest.approx(exact, abs=1e-6)


def test_the_smoother_needs_no_density():
    model, _, means = tank()
    run = fk.particle_filter(model, n_particles=20_000, keep_history=True, seed=1)
    found = fk.smooth(model, run, seed=2).means()
    np.testing.assert_allclose(found.value[-1], means[-1], atol=0.15)


def tally(rng, t, dt, x, p):
    return x.n + 1, x.last * 0 + t, x.area + p.u * dt, x.ever + 1


Tally = fk.compile_model(
    lambda rng, p: (5, p.u, 0, 0),
    step=tally,
    dt=1 / 7,
    states=["n", "last", "area", "ever"],
    accumulate=["n", "area"],
    observe=lambda t, x, p: fk.laws.Normal(t + 100 * p.u, 0),
)


def test_substeps_times_and_accumulators_are_as_documented():
    times = [1891, 1892, 1892.428571, 1892.45, 1892.6]  # The third is 3 / 7 on, as a file has it.
    data = fk.Data(None, times=times, t0=1891, covariates={"u": pd.Series([0, 4], [1890, 1894])})
    x, y = Tally(data).simulate(seed=1)
    counts, gaps = np.array([0, 7, 3, 1, 2]), np.diff(times, prepend=1891)
    h = gaps / np.maximum(counts, 1)
    np.testing.assert_array_equal(x[:, [0, 3]].T, [counts, counts.cumsum()])
    np.testing.assert_allclose(x[:, 1], [1, *(times - h)[1:]], rtol=1e-14)
    np.testing.assert_allclose(x[:, 2], gaps * (times - (gaps + h) / 2 - 1890), rtol=1e-11)
    np.testing.assert_allclose(y, times + 100 * (np.array(times) - 1890), rtol=1e-13)


def test_later_covariates_join_those_of_the_data():
    def area(data, **later):
        model = Tally(data)
        run = fk.particle_filter(model, n_particles=2)
        return fk.forecast(model, run, times=[3, 4], **later).states.mean.value[:, 2]

    data = fk.Data(None, times=[1, 2], t0=0, covariates={"u": 10})
    np.testing.assert_allclose(area(data), [10, 10])
    np.testing.assert_allclose(area(data, covariates={"u": 3}), [3 + 7 / 7, 3])
    table = {"u": pd.Series([0, 7, 0, 7, 0], range(5))}
    live = fk.ParticleFilter(Tally(fk.Data(None, t0=0, covariates=table)), n_particles=2)
    assert live.observe(None, time=2, covariates={"u": 0}).mean().value[2] == pytest.approx(7)
    assert live.observe(None, time=4, covariates={"u": 0}).mean().value[2] == pytest.approx(7)
    with pytest.raises(fk.InputError, match="covariates="):
        live.observe(None, time=5)


def test_a_step_without_observations_is_a_chain(capfd):
    def step(rng, t, dt, x, p):
        k = rng.binomial(9, p.chances[int(t) % 2]) if x >= 0 else 0
        return x + t * dt + (rng.poisson(3 / k) if k > 0 else rng.poisson(0.0))

    chain = fk.compile_model(lambda rng, p: 0.0, step=step, dt=0.5)(chances=[0.0, 0.0])
    paths = fk.sample_paths(chain, n_steps=4, n_particles=1)
    assert paths[:, 0].tolist() == [0, 0, 0.25, 0.75] and not chain.time_homogeneous
    assert "remark" not in capfd.readouterr().err


def infect(rng, t, dt, x, p):
    ill, vaccinated = rng.euler_multinomial(x.S, (p.beta * x.I, 0.1), dt)
    well = rng.binomial(x.I, 1 - math.exp(-dt))
    return x.S - ill - vaccinated, x.I + ill - well, x.H + well


def test_a_small_epidemic_agrees_with_its_forward_recursion():
    family = fk.compile_model(
        lambda rng, p: (11, 3, 0),
        step=infect,
        dt=0.5,
        states=["S", "I", "H"],
        accumulate=["H"],
        observe=lambda t, x, p: fk.laws.Binomial(x.H, 0.7),
    )
    cases, law, exact = pd.Series([2, np.nan, 3, 1], [1, 1.5, 2.5, 3]), {(11, 3, 0): 1.0}, 0.0
    binomial = lambda k, n, p: math.comb(n, k) * p**k * (1 - p) ** max(n - k, 0)  # noqa: E731
    for y, n in zip(cases, [2, 1, 2, 1], strict=True):
        for substep in range(n):
            old, law = law, {}
            for (s, i, h), mass in old.items():
                rate = 0.2 * i + 0.1
                for gone, well in np.ndindex(s + 1, i + 1):
                    chance = binomial(gone, s, -math.expm1(-rate / 2)) * binomial(
                        well, i, -math.expm1(-0.5)
                    )
                    for ill in range(gone + 1):
                        new = s - gone, i + ill - well, h * (substep > 0) + well
                        law[new] = law.get(new, 0) + mass * chance * binomial(
                            ill, gone, 0.2 * i / rate
                        )
        if y == y:
            law = {x: mass * binomial(int(y), x[2], 0.7) for x, mass in law.items()}
    exact = math.log(sum(law.values()))
    model = family(fk.Data(cases, t0=0), beta=0.2)
    found = fk.particle_filter(model, n_particles=400_000, seed=1).log_evidence
    assert found.std_error < 0.01 and abs(found.value - exact) < 4.5 * found.std_error


def awkward(rng, t, dt, x, p):
    tail = rng.normal()
    while tail < 1.5:
        tail = rng.normal()
    rare = rng.poisson(20.0) if rng.random() < 0.03 else -1
    total = 0.0
    for _ in range(p.many):
        total += rng.random()
    return tail, rare, total, rng.gamma_noise(0.8, dt), rng.negative_binomial(3, 0.25)


def test_draws_keep_their_laws_when_particles_are_run_again():
    family = fk.compile_model(
        lambda rng, p: (0, 0, 0, 0, 0), step=awkward, log_likelihood=lambda t, x, y, p: 0.0
    )
    for many in 3, 70:
        model = family(fk.Data([0.0], times=[0.25], t0=0), many=many)
        x = model.sample_initial(np.random.default_rng(many), 200_000)
        laws = {0: stats.truncnorm(1.5, np.inf), 3: stats.gamma(0.25 / 0.64, scale=0.64)}
        assert min(stats.kstest(x[:, k], law.cdf).pvalue for k, law in laws.items()) > 1e-4
        rare = x[x[:, 1] >= 0, 1]
        assert stats.binomtest(len(rare), len(x), 0.03).pvalue > 1e-4
        for values, law in (rare, stats.poisson(20)), (x[:, 4], stats.nbinom(3, 0.25)):
            spread = law.cdf(values - 1) + law.pmf(values) * np.random.default_rng(1).random(
                len(values)
            )
            assert stats.kstest(spread, "uniform").pvalue > 1e-4
        assert np.var(x[:, 2]) == pytest.approx(many / 12, rel=0.02)
        assert np.abs(np.corrcoef(np.hstack([x[1:], x[:-1]]).T) - np.eye(10)).max() < 0.011


def spill(rng, t, dt, x, p):
    x[1:] += rng.euler_multinomial(x[0], p.rates, dt)
    x[0] = 1000 - x[1:].sum()
    return x


def test_a_state_may_be_an_array():
    family = fk.compile_model(
        lambda rng, p: np.array([1000, 0, 0, 0]),
        step=spill,
        dt=0.1,
        observe=lambda t, x, p: fk.laws.Poisson(x[1]),
    )
    rates = np.array([0.5, 0, 1.5])
    x = family([1], rates=rates).sample_initial(np.random.default_rng(1), 20_000)
    chances = np.append(np.exp(-2), rates / 2 * (1 - np.exp(-2)))
    np.testing.assert_allclose(x.mean(axis=0), 1000 * chances, atol=0.5)
    np.testing.assert_allclose(x.var(axis=0), 1000 * chances * (1 - chances), rtol=0.05)


def test_a_swarm_gives_each_particle_its_own_parameters():
    table, t0, rain, p = problem(2)
    model = Tank(fk.Data(table, t0=t0, covariates=rain), **p)
    values = np.array([[0.2, 0.8], [1.2, 1.4]])
    start = np.tile(
        np.column_stack([np.log(values[:, 0]), np.log(values[:, 1] / (2 - values[:, 1]))]),
        (20_000, 1),
    )
    swarm = model._swarm(
        ["leak", "sd"], np.zeros(2), np.array([np.inf, 2]), np.zeros((2, 2)), start
    )
    found = fk.particle_filter(swarm, n_particles=len(start), seed=1).log_evidence
    each = [kalman(table, t0, rain, leak, p["sigma"], sd)[0] for leak, sd in values]
    assert abs(found.value - np.logaddexp(*each) + math.log(2)) < 4.5 * found.std_error


def start(rng, p):
    return 1, 2


def keep(rng, t, dt, x, p):
    return x.a, x.b


def see(t, x, p):
    return fk.laws.Poisson(x.a)


FINE = {"sample_initial": start, "step": keep, "observe": see, "states": ["a", "b"]}


@pytest.mark.parametrize(
    ("changes", "y", "message"),
    [
        ({"accumulate": ["c"]}, [1], "'c', which is not in states"),
        ({"states": ["a", "a"]}, [1], "twice"),
        ({"states": ["a", "b", "c"]}, [1], "tuple of the 3 states a, b, c"),
        ({"states": ["a", "c"]}, [1], "states has no name b"),
        ({"step": lambda rng, t, dt, x, p: x._replace(a=1)}, [1], "cannot be changed"),
        ({"step": lambda rng, t, dt, x, p: {"a": 1, "b": 2}}, [1], "a dict"),
        ({"dt": 0}, [1], "dt must be greater"),
        ({"dt": 1e-9}, [1], "same units"),
        ({"sample_transition": lambda rng, t, x, p: x}, [1], "not both"),
        ({"step": lambda rng, t, x, p: x}, [1], r"step must take \(rng, t, dt"),
        ({"observe": lambda t, x, p: 0.5}, [1], "must return a law"),
        ({"accumulate": ["b"]}, pd.Series([1], [3]), "t0="),
        ({}, [[1, 2]], r"1 law\(s\), but the data have 2"),
        ({}, pd.Series([1, -999], [3, 4]), "observation at 4 is -999"),
        ({}, fk.Data([1], covariates={"k": 1}), "'k' is both a parameter and a covariate"),
        ({"step": lambda rng, t, dt, x, p: (rng.poisson(-1), 0)}, [1], "in step, .* Poisson mean"),
        ({"step": lambda rng, t, dt, x, p: (x.a * 2**62, 0), "dt": 0.1}, [1], r"passed 2\*\*63"),
        ({"step": lambda rng, t, dt, x, p: (math.sqrt(1.5 - t), 0)}, [1] * 4, "step at .* NaN"),
        ({"observe": lambda t, x, p: fk.laws.Poisson(-p.k)}, [1], "observe at step 0 .*NaN"),
        (
            {"step": None, "sample_transition": lambda rng, t, x, p: x},
            fk.Data([1, 1, 1], times=[1, 2, 5]),
            "one equal step for each row",
        ),
    ],
)
@pytest.mark.sample(7)
def test_a_mistake_is_named(changes, y, message):
    with pytest.raises((fk.FKError, OverflowError), match=message):
        fk.particle_filter(fk.compile_model(**FINE | changes)(y, k=1), n_particles=50)
