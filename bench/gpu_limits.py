"""How far a right GPU could be from NumPy in each self-check, by random rounding of the real PTX on the emulator."""

from emulated import emulator, on_emulator
from measure import row, table

from aartgpu._backend.select import get_backend
from aartgpu._cli import verify
from aartgpu._geodesics import self_check

SEEDS = range(9)  # 0 fuses all that it may
FIRST_USE = "rays at first use"


def differences():
    from support.gpu import forget_backends

    found = {stage: [] for stage in (FIRST_USE, *verify.STAGES)}
    for seed in SEEDS:
        forget_backends()
        # The order of threads decides the rounding of atomic sums.
        emulator.workstation.change(rounding_seed=seed, backward=seed % 2 == 1)
        found[FIRST_USE].append(self_check.difference_of_rays(get_backend("cuda")))
        for stage in verify.STAGES:
            found[stage].append(verify.difference(stage, "cuda"))
    return {"differences": found}


def main(_):
    limits = {FIRST_USE: self_check.LIMIT} | {stage: limit for stage, (_, limit) in verify.STAGES.items()}
    table(f"The self-checks under {len(SEEDS)} ways of rounding", "stage", "largest difference", "limit", "margin")
    for stage, found in on_emulator(differences)["differences"].items():
        worst = max(found)
        row(stage, f"{worst:.1e}", f"{limits[stage]:.0e}", f"{limits[stage] / worst:.0f}×" if worst else "")
