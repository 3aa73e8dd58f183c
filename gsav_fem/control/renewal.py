"""Which preconditioner to use, and when to renew it. Costs are in sweeps on the constant matrix.

Each kind is given up once it has lost as much as the change to the other would cost. So a run
never spends much more than it would have by knowing the future.
"""

from dataclasses import dataclass, replace

from ..linear.costs import Price
from ..method.bdf import CHORD_SWEEPS
from .controller import WARY_STEP

# Tuned: a Jacobian serves about so many steps.
LIFE = 4
# Tuned: compiling its forms, for each block of unknowns.
COMPILING = 100


@dataclass(frozen=True)
class Ledger:
    linearised: bool = False  # whether the Jacobian is in use
    due: bool = False  # whether it is to be taken anew, or else Σ to be measured
    loss: float = 0.0  # beside the other kind, since this one was last the better
    age: int = 0  # the attempts that the Jacobian has served
    spent: float = 0.0  # on it, and on those attempts
    rival_cost: float = 0.0  # of the constant matrix's last attempt
    rival_dt: float = 0.0  # and its step
    patience: float = 1.0  # doubles whenever the Jacobian has not paid

    def switched(self, cost: float, dt: float) -> "Ledger":
        patience = self.patience * (1 + self.linearised)
        return Ledger(not self.linearised, True, 0.0, 0, 0.0, cost, dt, patience)

    def after(
        self, price: Price, sweeps: int, renewals: int, dt: float, elapsed: float, failed: bool
    ) -> "Ledger":
        """After an attempt of length dt. It has `failed` if its sweeps did not converge."""
        if not self.linearised:
            # Sweeps that fail hold the step below a wary one, and that costs more than they do.
            cost = sweeps * (max(1, WARY_STEP * elapsed / dt) if failed else 1)
            loss = max(0, self.loss + cost - price.setup / LIFE - CHORD_SWEEPS * price.sweep)
            if loss > self.patience * (price.setup + COMPILING * price.blocks):
                return self.switched(sweeps, dt)
            return replace(self, due=failed, loss=loss)
        cost = sweeps * price.sweep + renewals * price.setup
        loss = max(0, self.loss + cost - self.rival_cost * dt / self.rival_dt)
        if loss > self.patience * (price.setup + COMPILING * price.blocks):
            return self.switched(cost, dt)
        age, spent = (1, cost) if renewals else (self.age + 1, self.spent + cost)
        return replace(
            self, due=failed or sweeps * price.sweep > spent / age, loss=loss, age=age, spent=spent
        )
