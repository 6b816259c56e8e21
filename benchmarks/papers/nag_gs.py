"""The experiments of the Prox-NAG-GS paper. It gives no sizes or strengths: those are ours."""

import itertools
import statistics

import cvxpy as cp
import optuna
import torch
from digits import load_digits

import torch_hjprox as hj
from torch_hjprox import regularizers as R
from torch_hjprox import solvers

from .. import mnist
from .run import SAMPLES, by_cvxpy, randn

RIDGE, GAP, MOST = 0.01, 1e-6, 400


class Problem:
    """An elastic net or a group lasso, with a Gaussian matrix or one of condition number 1,000."""

    def __init__(self, kind, hard, seed, size):
        torch.manual_seed(seed)
        a = randn(3 * size // 2, size) / (1.5 * size) ** 0.5
        if hard:
            left, _, right = torch.linalg.svd(a, full_matrices=False)
            a = left * torch.logspace(0, -3, size, dtype=a.dtype) @ right
        truth = randn(size // 10, 10) * (torch.arange(size // 10) < 0.4 * size / 10)[:, None]
        self.a, self.b = a, a @ truth.flatten() + 0.01 * randn(len(a))
        self.zero, strength = torch.zeros_like(truth), 0.01 if hard else 0.05
        self.convexity, *_, self.smoothness = (torch.linalg.eigvalsh(a.T @ a) + RIDGE).tolist()
        grouped = kind == "group lasso"
        self.penalty = R.GroupLasso(strength, dim=0) if grouped else R.L1(strength)
        self.least, self.solution = by_cvxpy(
            truth.shape,
            lambda x: (
                cp.sum_squares(a.numpy() @ cp.vec(x, "C") - self.b.numpy()) / 2
                + RIDGE / 2 * cp.sum_squares(x)
                + strength * cp.sum(cp.norm(x, 2 if grouped else 1, axis=1))
            ),
        )

    def loss(self, x):
        """The smooth part."""
        return ((self.a @ x.flatten() - self.b).square().sum() + RIDGE * x.square().sum()) / 2

    def solve(self, method, step, alpha=None, gamma=None, product=None, sampler=None, most=MOST):
        """Runs a method until it is within `GAP`. Steps are in units of 1 / L."""
        options = {"sampler": sampler, "tol": 0, "max_iterations": most}
        options["callback"] = lambda result: not GAP < result.objective - self.least < 1e6
        options["step_size"] = step / self.smoothness
        if method == "Chambolle-Pock":
            fit = R.Composed(R.ElasticNet(0.0, 1.0), lambda v: v - self.b)
            ridge = R.ElasticNet(0.0, RIDGE)
            if isinstance(self.penalty, R.GroupLasso):
                ridge = R.Groupwise(lambda norm: norm**2 / 2, RIDGE, dim=0)
            options["dual_step_size"] = product / step  # so that τ σ L is the product
            return solvers.primal_dual(self.penalty + ridge, fit, self.a, self.zero, **options)
        if method == "Prox-NAG-GS":
            return solvers.nag_gs(
                self.loss, self.penalty, self.zero, alpha=alpha, gamma=gamma, **options
            )
        options.update(accelerated=method != "ISTA", restart=method == "FISTA, restarted")
        return solvers.proximal_gradient(self.loss, self.penalty, self.zero, **options)

    def cost(self, method, **settings):
        """The iterations needed, with a little more for a larger final gap."""
        result = self.solve(method, **settings)
        gap = result.objective - self.least
        return result.iterations + gap / GAP if gap <= GAP else MOST + min(gap, 1e3)


RANGES = {
    "ISTA": {"step": (0.3, 4)},
    "FISTA": {"step": (0.3, 4)},
    "FISTA, restarted": {"step": (0.3, 4)},
    "Chambolle-Pock": {"step": (0.3, 50), "product": (0.3, 2)},
    "Prox-NAG-GS": {"step": (0.5, 50), "alpha": (0.05, 5), "gamma": (0.3, 10)},
}


def tune(problems, method, trials):
    def objective(trial):
        settings = {
            k: trial.suggest_float(k, *ends, log=True) for k, ends in RANGES[method].items()
        }
        # The second problem gets a longer step, or the tuner would settle on the edge of stability.
        longer = {k: 1.2 * v if k in ("step", "product") else v for k, v in settings.items()}
        return sum(p.cost(method, **s) for p, s in zip(problems, (settings, longer), strict=False))

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, trials)
    return study.best_params


def deterministic(run):
    def counts(problems, method, **settings):
        found = [int(problem.cost(method, **settings)) for problem in problems]
        missed = sum(count > MOST - 1 for count in found)
        spread = f"{statistics.mean(found):.0f} ± {statistics.pstdev(found):.0f}"
        return f"missed on {missed}" if missed else spread

    def rows():
        kinds = list(itertools.product(("elastic net", "group lasso"), (False, True)))
        for (kind, hard), ax in zip(kinds[:: run.size(1, 3)], axes, strict=False):
            problems = [
                Problem(kind, hard, seed, run.size(200, 20)) for seed in range(run.size(7, 3))
            ]
            validation, tests, name = (
                problems[:2],
                problems[2:],
                f"{kind}, {'hard' if hard else 'easy'}",
            )
            for method in RANGES:
                best = tune(validation[: run.size(2, 1)], method, run.size(25, 1))
                history = tests[0].solve(method, **best).history
                ax.semilogy([max(value - tests[0].least, GAP) for value in history], label=method)
                sampler = hj.MonteCarloSampler(1e-3, SAMPLES)
                sampled = tests[0].solve(method, **best, sampler=sampler, most=run.size(50, 1))
                adaptive = counts(tests, method, **best, sampler=hj.AdaptiveSampler())
                gap = f"{sampled.objective - tests[0].least:.0e}"
                yield name, method, counts(tests, method, **best), adaptive, gap
            ax.set(title=name, xlabel="iteration", ylabel="gap")

    axes = run.axes(1, 4)
    header = ["problem", "method", "exact: iterations", "adaptive: iterations", "Monte Carlo: gap"]
    run.table(header, rows())
    axes[0].legend(fontsize=7)
    run.save()


def lyapunov(run):
    def rows():
        for seed in range(run.size(5, 1)):
            problem = Problem("elastic net", False, seed, run.size(200, 20))
            step = 0.5 / problem.smoothness  # so that μ̂ = L, with α = 1
            theta, weight_v, weight_x = solvers.theory.nag_gs_rate(step, 1.0, problem.convexity)
            x, energies, iterates = problem.zero, [], [problem.zero]
            solvers.nag_gs(
                *(problem.loss, problem.penalty, problem.zero),
                **{"alpha": 1.0, "step_size": step, "tol": 0, "max_iterations": 60},
                callback=lambda result, iterates=iterates: iterates.append(result.x),
            )
            for v in iterates:
                far_v, far_x = ((point - problem.solution).square().sum() for point in (v, x))
                gap = problem.loss(v) + problem.penalty(v) - problem.least
                energies.append(float(gap + weight_v * far_v + weight_x * far_x))
                x = (x + v) / 2
            ax.semilogy(energies, "C0")
            ax.semilogy([energies[0] * theta**k for k in range(len(energies))], "k:")
            worst = max(after / before for before, after in itertools.pairwise(energies))
            yield seed, f"{theta:.4f}", f"{worst:.4f}"

    (ax,) = run.axes(1, 1)
    run.table(["seed", "θ", "largest ratio seen"], rows())
    ax.set(title="Lyapunov function; dotted: bound", xlabel="iteration")
    run.save()


def softmax(run):
    data = load_digits(None if run.quick else run.data)
    run.table(mnist.HEADER, mnist.rows(data, ["sgd", "naggs"], run.size(5, 1), run.size(40, 1)))


PARTS = {"deterministic": deterministic, "lyapunov": lyapunov, "mnist": softmax}
