"""The likelihood's cost and error, fits of simulated data, and samplers side by side."""

import os
import warnings

import numpy as np
from measure import duration, row, table, timed

import aartgpu as ag
from aartgpu._core.resources import thread_count
from aartgpu._inference.priors import Priors
from aartgpu._pipeline.infer_data import TRUTH, image_of, simulated


def _night(values, seed, backend):
    return simulated(values, 2, seed, backend).select(baselines=(0.1, np.inf))


def likelihood(backend):
    data, random, every = _night(TRUTH, 0, backend), np.random.default_rng(0), str(thread_count())
    fast, fine = (ag.Likelihood(data, backend=backend, quality=quality) for quality in (1, 3))
    near = {name: value * (1 + 0.003 * (name != "cone") * random.normal(size=500)) for name, value in TRUTH.items()}
    usual = timed(lambda: ag.chi_square(image_of(TRUTH, 2, 10, backend), data, ag.Sky(position_angle=108)), 3)[0]
    header = (
        "models",
        "one thread",
        "all threads against one",
        "a camera's time over it",
        "error: median",
        "99%",
        "worst",
    )
    table(
        f"A model of two layers against {len(data)} rows. Errors are over 0.1 + χ²/1000, against three times the nodes",
        *header,
    )
    for name, models in (
        ("near the truth", near),
        ("from the default priors", Priors(None).values(random.random((500, 12)))),
    ):
        seconds = []
        for threads in ["1", every] * 3:
            os.environ["AARTGPU_THREADS"] = threads
            seconds.append(timed(lambda models=models: fast.chi_square(**models))[0] / 500)
        (one, all_of_them), want = np.median(np.reshape(seconds, (3, 2)), axis=0), fine.chi_square(**models)
        errors = np.quantile(abs(fast.chi_square(**models) - want) / (0.1 + want / 1000), [0.5, 0.99, 1])
        row(
            name,
            duration(one),
            f"{one / all_of_them:.2f}×",
            f"{usual / all_of_them:.0f}×",
            *(f"{each:.1g}" for each in errors),
        )


def recovery(backend, seeds=6):
    """All twelve parameters from the default priors, with new noise, gains and true values for each seed."""
    warnings.simplefilter("ignore", ag.AccuracyWarning)
    header = (
        "seed",
        "θ_g: true",
        "found",
        "inclination: true",
        "found",
        "χ² / terms",
        "the truth's χ² less that",
        "worst pull",
        "time",
    )
    table("Best fits of simulated nights", *header)
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        truth = TRUTH | {name: TRUTH[name] * random.uniform(0.9, 1.1) for name in Priors(None).free}
        found = ag.Likelihood(_night(truth, seed, backend), backend=backend)
        seconds, fit = timed(lambda found=found, seed=seed: ag.best_fit(found, starts=64, seed=seed))
        pulls = {
            name: abs((fit.parameters[name] - truth[name] + 180) % 360 - 180) / error
            for name, error in fit.errors.items()
        }
        pairs = [
            text
            for name in ("theta_g", "inclination")
            for text in (f"{truth[name]:.2f}", f"{fit.parameters[name]:.2f} ± {fit.errors[name]:.2f}")
        ]
        excess, worst = found.chi_square(**truth) - fit.chi_square, max(pulls, key=pulls.get)
        row(
            seed,
            *pairs,
            f"{fit.chi_square:.0f} / {fit.terms}",
            f"{excess:.1f}",
            f"{pulls[worst]:.1f} ({worst})",
            duration(seconds),
        )


def samplers(backend):
    """On four parameters, so that each ends within minutes. dynesty takes no batches."""
    import dynesty
    import nautilus

    warnings.simplefilter("ignore")
    found = ag.Likelihood(_night(TRUTH, 0, backend), backend=backend)
    settings = {
        name: value for name, value in TRUTH.items() if name not in ("theta_g", "position_angle", "peak", "speed")
    }
    priors, options = Priors(settings), {"periodic": [1]}

    def log_likelihood(unit):
        return -found.chi_square(**priors.values(np.atleast_2d(unit))) / 2

    def ours(guided):
        best = ag.best_fit(found, settings, starts=16) if guided else None
        posterior = ag.sample_posterior(found, settings, best=best, live_points=300, effective_samples=1000)
        return posterior.models, posterior.effective_samples, posterior.log_evidence

    def plain():
        sampler = nautilus.Sampler(np.asarray, log_likelihood, 4, 300, vectorized=True, seed=0, **options)
        sampler.run(n_eff=1000, discard_exploration=True)
        return sampler.n_like, sampler.n_eff, sampler.log_z

    def nested():
        sampler = dynesty.NestedSampler(
            lambda unit: log_likelihood(unit)[0], np.array, 4, 300, rstate=np.random.default_rng(0), **options
        )
        sampler.run_nested(print_progress=False)
        return sampler.ncall, sampler.n_effective, sampler.results.logz[-1]

    table("Samplers, with 300 live points", "sampler", "time", "models", "effective samples", "log evidence")
    for name, sample in (
        ("ours, with its search", lambda: ours(True)),
        ("ours, unguided", lambda: ours(False)),
        ("nautilus, by its defaults", plain),
        ("dynesty", nested),
    ):
        seconds, (models, worth, evidence) = timed(sample)
        row(name, duration(seconds), models, f"{worth:.0f}", f"{evidence:.2f}")
