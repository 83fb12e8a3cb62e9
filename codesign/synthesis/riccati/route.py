"""The any-noise certificate with no SDP solver: one pass along the central path."""

from ...numerics.arrays import Array, Mask
from ..allocation.alternation import Allocator, Progress
from ..balanced import BalancedSystem
from ..certificates.any_noise import AnyNoiseRoute, Solution
from ..certificates.filter import Filter
from .path_following import Objective, follow_path

# The relative change, over a tenfold fall of the duality gap, at which the path ends.
BOUND_TOLERANCE = 2e-4
TRAFFIC_TOLERANCE = 4e-4
# The Hessian takes an n × n derivative for each noise channel.
MAX_ENTRIES = 3e7


class RiccatiRoute(AnyNoiseRoute):
    name = "riccati"
    max_states = 500

    def refusal(self) -> str:
        n, p = self.problem.plant.Bw.shape
        channels = p + self.problem.plant.n_sensors
        if channels * n**2 <= MAX_ENTRIES:
            return ""
        return (
            f"with {n} states the Riccati route takes {int(MAX_ENTRIES / n**2)} "
            f"disturbances and sensors together, and the plant has {channels}. Give Bw fewer "
            "columns, or use method='kalman' or 'calibrated'."
        )

    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        powers = self.powers(system, allowances)

        def objective(gamma: Array, _: float) -> Objective:
            return Objective(powers, Progress(True, float(powers @ gamma)))

        return follow_path(system, powers, objective, BOUND_TOLERANCE)

    def search(self, used: Mask, allocator: Allocator) -> Solution | None:
        """The allowances are allocated anew at each Newton step, so they are found on the way."""
        system = self.balanced(used, allocator.allowances)

        def objective(gamma: Array, duality_gap: float) -> Objective:
            progress = allocator.step(self.quadratic_bound(system, gamma), duality_gap)
            return Objective(self.powers(system, allocator.allowances), progress)

        powers = self.powers(system, allocator.allowances)
        found = follow_path(system, powers, objective, TRAFFIC_TOLERANCE)
        found, traffic = self.interior(found, allocator.allowances), allocator.traffic
        if (solution := self.allocated(found, traffic, allocator.budget)) is None:
            return None
        return solution._replace(searched_traffic=traffic.sent_per_saved(allocator.allowances))
