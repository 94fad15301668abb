"""What most tests do without, because it takes longer than their training and they do not look at it."""

from neuraldensity.neural import estimate, solver
from neuraldensity.neural.rounds import judge
from neuraldensity.report import page as report
from neuraldensity.run import head_start
from neuraldensity.run.checkup import Checkup

EXTRAS = {
    "figures": (report, "_embedded"),
    "tolerance": (Checkup, "measure_tolerance"),
    "proof": (solver.NeuralSolver, "_prepare_proof"),
    "head start": (head_start, "can_fork"),  # what a test patches would count its calls in another process
    "rival": (judge, "filter_promises_more"),  # so the network itself has to be safe
}
ORIGINALS = {name: getattr(*place) for name, place in EXTRAS.items()}


def leave_out_extras(patch=setattr):
    patch(estimate, "WATCH", 0)
    for place in EXTRAS.values():
        patch(*place, lambda *arguments, **options: None)


def put_back(name, patch):
    patch(*EXTRAS[name], ORIGINALS[name])
